//! JSON text, and the two types that are held as it.
//!
//! No tree is built. [`Node::parse`] checks a text in one pass, and a [`Node`] is then a slice of it, whose members are
//! found by scanning. Any bytes are safe to scan, so stored values are not checked again.
//!
//! A value of the type JSON is its canonical text: no blanks, paths in order, dotted keys nested, no untyped NULL, and
//! every typed path present. A value of the type Dynamic is one such untyped value, and its text shows its type.

mod dynamic;
mod extract;
mod object;
mod paths;
mod scan;
mod write;

pub(crate) use dynamic::print_dynamic;
pub use dynamic::type_of;
pub use extract::Extractor;
pub use object::{ObjectPrinter, ObjectReader};
pub(crate) use object::{default_text, write_untyped};
pub use paths::{Leaf, MAX_OBJECT_DEPTH, find_leaf, find_object, leaves};
pub use scan::{Kind, Member, Node, decode_string, string_end};
pub use write::write_compact;
