//! The SQL lexer, parser, syntax tree and printer.
