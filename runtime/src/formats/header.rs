//! Finds the header of a CSV file by its shape alone, for when there are no names to look for.

/// Whether a cell is a number, or starts like a date or a time of day.
pub fn is_reading(cell: &str) -> bool {
    let after_digits = cell.trim_start_matches(|c: char| c.is_ascii_digit());
    let is_dated = after_digits.len() < cell.len()
        && after_digits
            .strip_prefix(['-', '/', '.', ':'])
            .is_some_and(|it| it.starts_with(|c: char| c.is_ascii_digit()));
    is_dated || (cell.contains(|c: char| c.is_ascii_digit()) && cell.replace(',', ".").parse::<f64>().is_ok())
}

/// The commonest of some things, and how often it occurs. Of equals, the greatest.
fn commonest<T: Ord>(all: impl Iterator<Item = T>) -> Option<(usize, T)> {
    let mut counts = std::collections::BTreeMap::new();
    all.for_each(|it| *counts.entry(it).or_insert(0) += 1);
    counts.into_iter().map(|(it, count)| (count, it)).max()
}

/// How well the rows fit one width, for choosing among delimiters, and which of them is the header.
///
/// The data begins with the first row that has its readings where most rows have them. Above it lie rows of
/// words, the header and perhaps units, and above those a title or a preamble.
pub fn find(rows: &[Vec<String>]) -> Option<((usize, usize), usize)> {
    let fit @ (_, width) = commonest(rows.iter().map(Vec::len).filter(|width| *width > 1))?;
    let shape = |row: &Vec<String>| row.iter().map(|cell| is_reading(cell)).collect::<Vec<_>>();
    let has_readings = |at: &usize| shape(&rows[*at]).contains(&true);
    // An index column often has no name.
    let is_filled = |at: &usize| 2 * rows[*at].iter().skip(1).filter(|cell| !cell.is_empty()).count() >= width;
    let is_words = |at: &usize| rows[*at].len() > 1 && !has_readings(at);
    let usual = commonest(rows.iter().filter(|row| row.len() == width).map(shape).filter(|it| it.contains(&true)));
    let by_readings = usual.and_then(|(_, usual)| {
        let data = rows.iter().position(|row| shape(row) == usual)?;
        (0..data).rev().skip_while(|at| !is_words(at)).take_while(is_words).filter(is_filled).last()
    });
    Some((fit, by_readings.or_else(|| (0..rows.len()).find(|at| rows[*at].len() + 1 >= width && is_filled(at)))?))
}
