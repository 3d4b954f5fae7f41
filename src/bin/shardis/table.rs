//! Text in columns.

/// Lines up the cells. `paint` gets each padded cell with its row and column, to add colour.
pub(crate) fn render(
    rows: &[Vec<String>],
    paint: impl Fn(usize, usize, String) -> String,
) -> String {
    let mut widths = Vec::new();
    for row in rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for (number, row) in rows.iter().enumerate() {
        for (column, (cell, width)) in row.iter().zip(&widths).enumerate() {
            let padding = " ".repeat(width - cell.chars().count() + 2);
            text += &paint(number, column, format!("{cell}{padding}"));
        }
        text.truncate(text.trim_end().len());
        text.push('\n');
    }
    text
}
