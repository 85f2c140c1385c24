//! Checks CSV on its way to the parser, which would read on past a quote that was left open.

use std::io::{self, Read};

use crate::model::limits::MAX_REQUEST_BYTES;

/// Where in a cell the next byte falls.
#[derive(Clone, Copy, PartialEq)]
enum CellState {
    Start,
    Unquoted,
    Quoted,
    /// The last byte was a quote in a quoted cell. It may end the cell, or be the first of two.
    AfterQuote,
}

/// Passes a text through, and fails if a quote is never closed or a row is too long.
pub struct QuoteChecker<R> {
    text: R,
    delimiter: u8,
    /// The bytes read since [`Self::start_row`]. They are limited because the parser holds a whole row in memory.
    row_bytes: usize,
    state: CellState,
    line: u64,
    /// The line in which the last quoted cell began.
    opening_quote_line: u64,
    has_carriage_returns: bool,
}

impl<R> QuoteChecker<R> {
    pub fn new(text: R, delimiter: u8) -> Self {
        Self {
            text,
            delimiter,
            row_bytes: 0,
            state: CellState::Start,
            line: 1,
            opening_quote_line: 0,
            has_carriage_returns: false,
        }
    }

    /// Call this whenever the parser has finished a row.
    pub fn start_row(&mut self) {
        self.row_bytes = 0;
    }

    /// Whether the first line holds a CR.
    pub fn has_carriage_returns(&self) -> bool {
        self.has_carriage_returns
    }

    fn check_byte(&mut self, byte: u8) -> io::Result<()> {
        let ends_cell = [self.delimiter, b'\n', b'\r'].contains(&byte);
        self.state = match (self.state, byte) {
            (CellState::Start, b'"') => {
                self.opening_quote_line = self.line;
                CellState::Quoted
            }
            (CellState::Quoted, b'"') => CellState::AfterQuote,
            (CellState::Quoted, _) | (CellState::AfterQuote, b'"') => CellState::Quoted,
            _ if ends_cell => CellState::Start,
            // If a cell of several lines goes on after its closing quote, that quote really opened a later cell.
            (CellState::AfterQuote, _) if byte != b' ' && self.line > self.opening_quote_line => {
                return Err(self.unclosed_quote_error());
            }
            _ => CellState::Unquoted,
        };
        self.has_carriage_returns |= self.line == 1 && byte == b'\r';
        self.line += u64::from(byte == b'\n');
        Ok(())
    }

    fn unclosed_quote_error(&self) -> io::Error {
        io::Error::other(format!("a quote in line {} is never closed", self.opening_quote_line))
    }
}

impl<R: Read> Read for QuoteChecker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row_bytes > MAX_REQUEST_BYTES {
            let why =
                format!("a row near line {} is longer than the limit of 16 MiB; is a quote left open?", self.line);
            return Err(io::Error::other(why));
        }
        let bytes_read = self.text.read(buffer)?;
        self.row_bytes += bytes_read;
        for &byte in &buffer[..bytes_read] {
            self.check_byte(byte)?;
        }
        if bytes_read == 0 && self.state == CellState::Quoted {
            return Err(self.unclosed_quote_error());
        }
        Ok(bytes_read)
    }
}
