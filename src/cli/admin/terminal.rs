//! Text for a terminal, some of which peers have chosen.

use std::io::{self, Write};

/// Control characters are spelled out, so that a peer cannot move the cursor or forge a line.
pub fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => plain.push(character),
            _ => plain.extend(character.escape_debug()),
        }
    }
    plain
}

/// Writes a blank line and aligned columns, or nothing without rows. A heading with a leading `#` is of numbers.
pub fn table<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut lines = vec![headings.map(|heading| heading.trim_start_matches('#').to_owned())];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| plain(&cell))));
    if lines.len() == 1 {
        return Ok(());
    }
    let widths: [usize; N] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0));
    writeln!(out)?;
    for line in lines {
        let cells = line.iter().zip(widths).zip(headings).map(|((cell, width), heading)| {
            if heading.starts_with('#') { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") }
        });
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn columns_align_and_control_characters_are_spelled_out() {
        let mut out = Vec::new();
        super::table(&mut out, ["HOST", "#N"], [["\x1b[2J\n'é'".into(), "100".into()]]).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), "\nHOST              N\n\\u{1b}[2J\\n'é'  100\n");
    }
}
