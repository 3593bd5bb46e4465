"""From a file to a panel: cells (text, workbook, frames), a table, its columns' roles, records."""
