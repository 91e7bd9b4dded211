//! The parts of a URL. A part that is missing is the empty string.

use tally_types::DataType;

use super::map_strings;
use crate::call::{Bound, Call};
use crate::declaration::{Declaration, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("domain", |call| url_part(call, domain))
        .takes("(url)", 1..=1)
        .about("The host of a URL.")
        .example("domain('https://www.example.com/shop?page=2')", "www.example.com"),
    declare("domainWithoutWWW", |call| url_part(call, domain_without_www))
        .takes("(url)", 1..=1)
        .about("The host of a URL, without a leading `www.`.")
        .example("domainWithoutWWW('https://www.example.com/shop?page=2')", "example.com"),
    declare("path", |call| url_part(call, path))
        .takes("(url)", 1..=1)
        .about("The path of a URL, without its query.")
        .example("path('https://www.example.com/shop?page=2')", "/shop"),
    declare("extractURLParameter", parameter)
        .takes("(url, name)", 2..=2)
        .about("The value of a query parameter.")
        .example("extractURLParameter('https://www.example.com/shop?page=2', 'page')", "2"),
];

fn url_part(call: &Call, part: impl Fn(&[u8]) -> &[u8] + Send + Sync + 'static) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, move |url, out| out.extend(part(url)))
}

/// Splits before the first of the `marks`, or at the end if there is none.
fn split_before<'a>(text: &'a [u8], marks: &[u8]) -> (&'a [u8], &'a [u8]) {
    text.split_at(text.iter().position(|byte| marks.contains(byte)).unwrap_or(text.len()))
}

fn authority_and_path(url: &[u8]) -> (&[u8], &[u8]) {
    let (without_query, _) = split_before(url, b"?#");
    let (_, from_slash) = split_before(without_query, b"/");
    let without_scheme = from_slash.strip_prefix(b"//").unwrap_or(without_query);
    split_before(without_scheme, b"/")
}

fn domain(url: &[u8]) -> &[u8] {
    let (authority, _) = authority_and_path(url);
    let without_user = authority.rsplit(|&byte| byte == b'@').next().unwrap_or_default();
    let (host, _) = split_before(without_user, b":");

    let is_host = host.contains(&b'.') && !host.ends_with(b".") && !host.contains(&b' ');
    if is_host { host } else { &[] }
}

fn domain_without_www(url: &[u8]) -> &[u8] {
    let host = domain(url);
    host.strip_prefix(b"www.").unwrap_or(host)
}

fn path(url: &[u8]) -> &[u8] {
    authority_and_path(url).1
}

fn parameter(call: &Call) -> Bound {
    call.expect("s")?;
    let prefix = format!("{}=", call.text(1)?);
    map_strings(DataType::String, move |url, out| {
        let mut parameters = url.split(|byte| b"?#&".contains(byte)).skip(1);
        let value = parameters.find_map(|parameter| parameter.strip_prefix(prefix.as_bytes()));
        out.extend(value.unwrap_or_default());
    })
}
