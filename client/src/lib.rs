//! The client library, the SQL shell and the ops commands.
