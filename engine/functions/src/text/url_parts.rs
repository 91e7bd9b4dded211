//! Finding the parts of a URL. Nothing here validates: a part that cannot be found is empty.

use std::ops::Range;

/// Splits before the first of the `marks`, or at the end if there is none.
fn split_before<'a>(text: &'a [u8], marks: &[u8]) -> (&'a [u8], &'a [u8]) {
    text.split_at(text.iter().position(|byte| marks.contains(byte)).unwrap_or(text.len()))
}

pub(super) fn protocol(url: &[u8]) -> &[u8] {
    let (scheme, rest) = split_before(url, b":");
    let is_scheme = scheme.first().is_some_and(u8::is_ascii_alphabetic)
        && scheme.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte));
    if is_scheme && !rest.is_empty() { scheme } else { &[] }
}

/// Where the user, the host and the port lie.
fn authority_range(url: &[u8]) -> Range<usize> {
    let (without_query, _) = split_before(url, b"?#");
    let (scheme, from_slash) = split_before(without_query, b"/");
    let start = if from_slash.starts_with(b"//") { scheme.len() + 2 } else { 0 };
    let (authority, _) = split_before(&without_query[start..], b"/");
    start..start + authority.len()
}

pub(super) fn authority(url: &[u8]) -> &[u8] {
    &url[authority_range(url)]
}

fn host_and_port(url: &[u8]) -> (&[u8], &[u8]) {
    let without_user = authority(url).rsplit(|&byte| byte == b'@').next().unwrap_or_default();
    split_before(without_user, b":")
}

pub(super) fn domain(url: &[u8]) -> &[u8] {
    let (host, _) = host_and_port(url);
    let is_host = host.contains(&b'.') && !host.ends_with(b".") && !host.contains(&b' ');
    if is_host { host } else { &[] }
}

pub(super) fn domain_without_www(url: &[u8]) -> &[u8] {
    let host = domain(url);
    host.strip_prefix(b"www.").unwrap_or(host)
}

pub(super) fn port(url: &[u8]) -> Option<u16> {
    if domain(url).is_empty() {
        return None;
    }
    let digits = host_and_port(url).1.strip_prefix(b":")?;
    std::str::from_utf8(digits).ok()?.parse().ok()
}

/// The last so many labels of a host, or all of them if it has fewer.
fn last_labels(host: &[u8], count: usize) -> &[u8] {
    memchr::memrchr_iter(b'.', host).nth(count - 1).map_or(host, |dot| &host[dot + 1..])
}

pub(super) fn top_level_domain(url: &[u8]) -> &[u8] {
    let label = last_labels(domain(url), 1);
    let is_address = label.first().is_some_and(u8::is_ascii_digit);
    if is_address { &[] } else { label }
}

/// The host from the label that its owner registered: two labels, or three under a suffix such as `co.uk`.
pub(super) fn registered_domain(host: &[u8]) -> &[u8] {
    let last_two = last_labels(host, 2);
    let is_suffix = psl::suffix(last_two).is_some_and(|suffix| suffix.is_known() && suffix.as_bytes() == last_two);
    if is_suffix { last_labels(host, 3) } else { last_two }
}

pub(super) fn first_significant_subdomain(url: &[u8]) -> &[u8] {
    split_before(registered_domain(domain_without_www(url)), b".").0
}

pub(super) fn path(url: &[u8]) -> &[u8] {
    split_before(full_path(url), b"?#").0
}

/// The path with its query and fragment.
pub(super) fn full_path(url: &[u8]) -> &[u8] {
    let rest = &url[authority_range(url).end..];
    if rest.starts_with(b"/") { rest } else { &[] }
}

/// Where the query lies, with its `?`.
pub(super) fn query_range(url: &[u8]) -> Range<usize> {
    let (before, rest) = split_before(url, b"?");
    before.len()..before.len() + split_before(rest, b"#").0.len()
}

/// Where the fragment lies, with its `#`.
pub(super) fn fragment_range(url: &[u8]) -> Range<usize> {
    split_before(url, b"#").0.len()..url.len()
}

pub(super) fn query_and_fragment_range(url: &[u8]) -> Range<usize> {
    let query = query_range(url);
    if query.is_empty() { fragment_range(url) } else { query.start..url.len() }
}

/// Where a `www.` lies that starts the host.
pub(super) fn www_range(url: &[u8]) -> Range<usize> {
    let authority = authority_range(url);
    let user = memchr::memrchr(b'@', &url[authority.clone()]).map_or(0, |at| at + 1);
    let start = authority.start + user;
    if url[start..].starts_with(b"www.") { start..start + 4 } else { 0..0 }
}

/// Each `name=value` or bare `name` of the query and the fragment. As in ClickHouse, a bare last word is none.
pub(super) fn parameters(url: &[u8]) -> impl Iterator<Item = &[u8]> {
    // This always starts at the mark before a parameter.
    let mut rest = split_before(url, b"?#").1;
    std::iter::from_fn(move || {
        loop {
            let text = rest.get(1..)?;
            let (_, after_name) = split_before(text, b"=&#?");

            // A word before a `?` is a path, as in `#page?a=1`. Within a value, a `?` is only text.
            if *after_name.first()? == b'?' {
                rest = after_name;
                continue;
            }
            let (parameter, after) = split_before(text, b"&#");
            rest = after;
            return Some(parameter);
        }
    })
}

pub(super) fn parameter_name(parameter: &[u8]) -> &[u8] {
    split_before(parameter, b"=").0
}

/// Where the first parameter of that name lies, with the one `&` that would be left over without it.
pub(super) fn parameter_range(url: &[u8], name: &[u8]) -> Option<Range<usize>> {
    let mut mark = split_before(url, b"?#").0.len();
    while mark < url.len() {
        let start = mark + 1;
        let (parameter, rest) = split_before(&url[start..], b"#&");
        let end = start + parameter.len();

        if parameter.strip_prefix(name).is_some_and(|rest| rest.starts_with(b"=")) {
            return Some(match (url[mark], rest.first()) {
                (_, Some(b'&')) => start..end + 1,
                (b'&', _) => mark..end,
                _ => start..end,
            });
        }
        mark = start + split_before(&url[start..], b"?#&").0.len();
    }
    None
}

/// Where the host ends, and then where each step into the path, the query and the fragment does, after its separator.
/// Without a protocol there are none.
pub(super) fn hierarchy(url: &[u8]) -> Option<(usize, Vec<usize>)> {
    const SEPARATORS: &[u8] = b"/?#";
    let scheme = protocol(url).len();
    if scheme == 0 || !url[scheme..].starts_with(b"://") || url.len() == scheme + 3 {
        return None;
    }

    let host_end = scheme + 3 + split_before(&url[scheme + 3..], SEPARATORS).0.len();
    let mut ends = Vec::new();
    for at in host_end + 1..url.len() {
        let is_in_step = !SEPARATORS.contains(&url[at]);
        if is_in_step && url.get(at + 1).is_none_or(|next| SEPARATORS.contains(next)) {
            ends.push((at + 2).min(url.len()));
        }
    }
    Some((host_end, ends))
}
