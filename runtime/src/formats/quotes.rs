//! Watches CSV on its way to the parser, which would read on past a quote that was left open.

use std::cell::Cell;
use std::io::{self, Read};

use crate::model::limits::REQUEST_BYTES;

#[derive(Clone, Copy)]
enum Within {
    CellStart,
    Bare,
    Quotes,
    /// The quote may end the cell, or be the first of two.
    AfterQuote,
}

pub struct Watched<'a, R> {
    text: R,
    delimiter: u8,
    /// Read since the owner last set it to zero. The parser holds a whole row in memory.
    row_bytes: &'a Cell<usize>,
    within: Within,
    line: u64,
    opened_in_line: u64,
    /// Whether the first line holds a CR.
    pub has_returns: bool,
}

impl<'a, R> Watched<'a, R> {
    pub fn new(text: R, delimiter: u8, row_bytes: &'a Cell<usize>) -> Self {
        Self { text, delimiter, row_bytes, within: Within::CellStart, line: 1, opened_in_line: 0, has_returns: false }
    }

    /// A cell of several lines that goes on after its closing quote has met the next cell's opening one.
    fn see(&mut self, byte: u8) -> io::Result<()> {
        let ends_cell = [self.delimiter, b'\n', b'\r'].contains(&byte);
        self.within = match (self.within, byte) {
            (Within::CellStart, b'"') => {
                self.opened_in_line = self.line;
                Within::Quotes
            }
            (Within::Quotes, b'"') => Within::AfterQuote,
            (Within::Quotes, _) | (Within::AfterQuote, b'"') => Within::Quotes,
            _ if ends_cell => Within::CellStart,
            (Within::AfterQuote, _) if byte != b' ' && self.line > self.opened_in_line => {
                return Err(io::Error::other(format!("a quote in line {} is never closed", self.opened_in_line)));
            }
            _ => Within::Bare,
        };
        self.has_returns |= self.line == 1 && byte == b'\r';
        self.line += u64::from(byte == b'\n');
        Ok(())
    }
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.row_bytes.get() > REQUEST_BYTES {
            let why =
                format!("a row near line {} is longer than the limit of 16 MiB; is a quote left open?", self.line);
            return Err(io::Error::other(why));
        }
        let read = self.text.read(buffer)?;
        self.row_bytes.update(|before| before + read);
        buffer[..read].iter().try_for_each(|byte| self.see(*byte))?;
        if let (Within::Quotes, 0) = (self.within, read) {
            return Err(io::Error::other(format!("a quote in line {} is never closed", self.opened_in_line)));
        }
        Ok(read)
    }
}
