//! Data types, columns, errors and settings.
