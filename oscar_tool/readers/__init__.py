"""Instrument files as streams of samples. Nothing here knows about the statistical tests.

A file goes through these steps, of which only the second depends on its format:

1. `containers` finds the format, and unpacks the file if it is compressed.
2. `text`, `lvm` or a module of `binary` describes it as a `table.ColumnTable`. Whatever the format does not
   understand, it hands to ``ColumnTable.pass_over``.
3. `recording` sorts the columns: `column_units` gives them their units, `axes` tells times from channels, and
   `scales` doubts a size that may lack a factor.
4. `choice` chooses the channels to test, and `timing` their time column and sample rate.
5. While the samples are read, `padding` leaves out what was never filled, and `clock` checks the time.

docs/formats.md gives the rules as a user sees them.
"""
