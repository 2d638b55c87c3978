"""The limits on input. `docs/files.md` lists them."""

MIB = 1 << 20

MAX_LINE_BYTES = 16 * MIB
# How far a quoted cell may carry a row past its first line. A split point is judged from this much context.
MAX_MULTILINE_BYTES = MIB
MAX_COLUMNS = 20_000
# Blank cells by which a row of several lines may be wider or narrower than the header.
MAX_SPARE_CELLS = 16
MAX_NESTING = 200
MAX_LINES_ABOVE_HEADER = 200
MAX_ZIP_MEMBERS = 10_000
# A workbook, once unpacked: its size, and how many times its stored size it may be.
MAX_WORKBOOK_BYTES = 256 * MIB
MAX_WORKBOOK_RATIO = 100
# A sheet, up to its header's last column, blanks included. The rows are Excel's own limit.
MAX_SHEET_ROWS = 1 << 20
MAX_SHEET_CELLS = 50_000_000
# Numbers and times only. Text is bounded by its line.
MAX_VALUE_CHARACTERS = 400
