//! An object as a list of paths, each with a value.
//!
//! A path may have both a value and paths below it, as in `{"a":1,"a":{"b":2}}`. The value then comes first.

use super::scan::Node;
use crate::text::{PrintOptions, Style};
use crate::{DataType, JsonType, Result, bail};

/// How many objects and arrays a value of the type JSON may nest. Each dot in a key counts as one.
pub const MAX_OBJECT_DEPTH: usize = 128;

/// A long key is repeated in every path below it, so paths can take far more than the text does.
const MAX_PATH_BYTES: usize = 64 << 20;

/// A path, and its value.
pub struct Leaf<'a> {
    pub path: Vec<u8>,
    pub value: Node<'a>,
    /// Its place among the type's typed paths.
    pub typed: Option<usize>,
}

pub(super) fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_OBJECT_DEPTH {
        bail!(TOO_DEEP_RECURSION, "A JSON value may nest at most {MAX_OBJECT_DEPTH} levels deep");
    }
    Ok(())
}

/// The paths that the type keeps of an object, in order. A typed path that the object lacks has an empty value.
pub fn leaves<'a>(object: Node<'a>, json: &JsonType) -> Result<Vec<Leaf<'a>>> {
    let is_given = vec![false; json.typed_paths().len()];
    let mut walk = Walk { json, path: Vec::new(), leaves: Vec::new(), is_given, taken_bytes: 0 };
    walk.object(object, 1)?;

    let mut leaves = walk.leaves;
    for (index, (path, _)) in json.typed_paths().iter().enumerate() {
        if !walk.is_given[index] {
            leaves.push(Leaf { path: path.clone().into(), value: Node(&[]), typed: Some(index) });
        }
    }

    leaves.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    if let Some(pair) = leaves.windows(2).find(|pair| pair[0].path == pair[1].path) {
        bail!(INCORRECT_DATA, "A JSON object has the path {} twice", String::from_utf8_lossy(&pair[0].path));
    }
    Ok(leaves)
}

struct Walk<'a, 't> {
    json: &'t JsonType,
    path: Vec<u8>,
    leaves: Vec<Leaf<'a>>,
    /// For each typed path.
    is_given: Vec<bool>,
    taken_bytes: usize,
}

impl<'a> Walk<'a, '_> {
    fn object(&mut self, object: Node<'a>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        let prefix_length = self.path.len();
        for member in object.members() {
            self.path.truncate(prefix_length);
            self.path.extend_from_slice(&member.key.text());
            self.value(member.value, depth)?;
        }
        Ok(())
    }

    fn value(&mut self, value: Node<'a>, depth: usize) -> Result<()> {
        self.taken_bytes += self.path.len() + size_of::<Leaf>();
        if self.taken_bytes > MAX_PATH_BYTES {
            bail!(TOO_LARGE_STRING_SIZE, "The paths of one JSON object take over {} MiB", MAX_PATH_BYTES >> 20);
        }

        let typed = self.json.position(&self.path);
        if typed.is_none() && (value.is_null() || self.json.skips(&self.path)) {
            return Ok(());
        }

        let takes_object = |index: usize| !self.is_given[index] && holds_object(&self.json.typed_paths()[index].1);
        if value.is_object() && !typed.is_some_and(takes_object) {
            self.path.push(b'.');
            return self.object(value, depth + 1);
        }

        if let Some(index) = typed {
            self.is_given[index] = true;
        }
        self.leaves.push(Leaf { path: self.path.clone(), value, typed });
        Ok(())
    }
}

/// Whether an object at a path of this type is the path's value, and not more paths.
fn holds_object(data_type: &DataType) -> bool {
    use DataType::{Dynamic, Json, Map, Tuple};
    data_type.base().is_string() || matches!(data_type.base(), Map(..) | Tuple(_) | Json(_) | Dynamic)
}

/// Appends the value of a leaf, given the depth at which it lies.
type WriteValue<'a> = dyn FnMut(&Leaf, usize, &mut Vec<u8>) -> Result<()> + 'a;

/// Appends ordered paths as nested objects.
pub(super) fn write_nested(
    leaves: &[Leaf],
    options: &PrintOptions,
    out: &mut Vec<u8>,
    write_value: &mut WriteValue,
) -> Result<()> {
    let mut open: Vec<&[u8]> = Vec::new();
    let mut keys: Vec<&[u8]> = Vec::new();
    out.push(b'{');

    for (index, leaf) in leaves.iter().enumerate() {
        keys.clear();
        keys.extend(leaf.path.splitn(MAX_OBJECT_DEPTH + 1, |&byte| byte == b'.'));
        check_depth(keys.len())?;
        let parents = &keys[..keys.len() - 1];

        // Close the objects that this path is not in.
        let shared = open.iter().zip(parents).take_while(|(a, b)| a == b).count();
        out.extend(open.drain(shared..).map(|_| b'}'));
        if index > 0 {
            out.push(b',');
        }

        for key in &parents[shared..] {
            options.escape(key, Style::Json, out);
            out.extend(b":{");
            open.push(key);
        }
        options.escape(keys[parents.len()], Style::Json, out);
        out.push(b':');
        write_value(leaf, keys.len(), out)?;
    }

    out.extend(std::iter::repeat_n(b'}', open.len() + 1));
    Ok(())
}

/// The object that holds the paths below `path`, in canonical text.
pub fn find_object<'a>(mut object: Node<'a>, json: &JsonType, path: &[u8]) -> Option<Node<'a>> {
    let mut walked = 0;
    for key in path.split(|&byte| byte == b'.') {
        walked += key.len() + 1;
        // The value of a typed path is no part of this, even if it is written as an object.
        let own_values = usize::from(json.position(&path[..walked - 1]).is_some());
        let namesakes = object.members().filter(|member| *member.key.text() == *key);
        object = namesakes.skip(own_values).find(|member| member.value.is_object())?.value;
    }
    Some(object)
}

/// The value at `path`, in canonical text.
pub fn find_leaf<'a>(object: Node<'a>, json: &JsonType, path: &[u8]) -> Option<Node<'a>> {
    let value = match memchr::memrchr(b'.', path) {
        Some(dot) => find_object(object, json, &path[..dot])?.member(&path[dot + 1..])?.value,
        None => object.member(path)?.value,
    };
    (!value.is_object() || json.position(path).is_some()).then_some(value)
}
