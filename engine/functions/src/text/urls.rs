//! Functions of URLs. A part that is missing is the empty string.

use std::io::Write;
use std::ops::Range;

use tally_types::{DataType, StrBuilder, Value};

use super::splitting::string_arrays;
use super::{map_strings, url_parts as parts};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("protocol", |call| url_part(call, parts::protocol))
        .takes("(url)", 1..=1)
        .about("The scheme of a URL.")
        .example("protocol('https://www.example.com/shop?page=2')", "https"),
    declare("domain", |call| url_part(call, parts::domain))
        .aliases(&["domainRFC"])
        .takes("(url)", 1..=1)
        .about("The host of a URL.")
        .example("domain('https://www.example.com/shop?page=2')", "www.example.com"),
    declare("domainWithoutWWW", |call| url_part(call, parts::domain_without_www))
        .aliases(&["domainWithoutWWWRFC"])
        .takes("(url)", 1..=1)
        .about("The host of a URL, without a leading `www.`.")
        .example("domainWithoutWWW('https://www.example.com/shop?page=2')", "example.com"),
    declare("topLevelDomain", |call| url_part(call, parts::top_level_domain))
        .aliases(&["topLevelDomainRFC"])
        .takes("(url)", 1..=1)
        .about("The last label of the host.")
        .example("topLevelDomain('https://news.example.co.uk/')", "uk"),
    declare("firstSignificantSubdomain", |call| url_part(call, parts::first_significant_subdomain))
        .aliases(&["firstSignificantSubdomainRFC"])
        .takes("(url)", 1..=1)
        .about("The label that the host's owner registered, by the Public Suffix List.")
        .example("firstSignificantSubdomain('https://news.example.co.uk/')", "example"),
    declare("cutToFirstSignificantSubdomain", |call| {
        url_part(call, |url| parts::registered_domain(parts::domain_without_www(url)))
    })
    .aliases(&["cutToFirstSignificantSubdomainRFC"])
    .takes("(url)", 1..=1)
    .about("The host from that label on.")
    .example("cutToFirstSignificantSubdomain('https://news.example.co.uk/')", "example.co.uk"),
    declare("cutToFirstSignificantSubdomainWithWWW", |call| {
        url_part(call, |url| parts::registered_domain(parts::domain(url)))
    })
    .takes("(url)", 1..=1)
    .about("The same, where `www` may be that label.")
    .example("cutToFirstSignificantSubdomainWithWWW('https://www.com/')", "www.com"),
    declare("netloc", |call| url_part(call, parts::authority))
        .takes("(url)", 1..=1)
        .about("The user, the host and the port.")
        .example("netloc('https://ann@example.com:8443/shop')", "ann@example.com:8443"),
    declare("port", port)
        .aliases(&["portRFC"])
        .takes("(url[, default])", 1..=2)
        .about("The port, or else the default, or zero.")
        .example("port('https://example.com:8443/shop')", "8443"),
    declare("path", |call| url_part(call, parts::path))
        .takes("(url)", 1..=1)
        .about("The path of a URL, without its query.")
        .example("path('https://www.example.com/shop?page=2')", "/shop"),
    declare("pathFull", |call| url_part(call, parts::full_path))
        .takes("(url)", 1..=1)
        .about("The path, with the query and the fragment.")
        .example("pathFull('https://example.com/shop?page=2#top')", "/shop?page=2#top"),
    declare("queryString", |call| url_part(call, |url| without_mark(&url[parts::query_range(url)], b"?")))
        .takes("(url)", 1..=1)
        .about("What stands between `?` and `#`.")
        .example("queryString('https://example.com/shop?page=2#top')", "page=2"),
    declare("fragment", |call| url_part(call, |url| without_mark(&url[parts::fragment_range(url)], b"#")))
        .takes("(url)", 1..=1)
        .about("What follows `#`.")
        .example("fragment('https://example.com/shop?page=2#top')", "top"),
    declare("queryStringAndFragment", |call| {
        url_part(call, |url| without_mark(&url[parts::query_and_fragment_range(url)], b"?"))
    })
    .takes("(url)", 1..=1)
    .about("The query and the fragment.")
    .example("queryStringAndFragment('https://example.com/shop?page=2#top')", "page=2#top"),
    declare("cutWWW", |call| cut(call, parts::www_range))
        .takes("(url)", 1..=1)
        .about("The URL without a `www.` that starts its host.")
        .example("cutWWW('https://www.example.com/shop')", "https://example.com/shop"),
    declare("cutQueryString", |call| cut(call, parts::query_range))
        .takes("(url)", 1..=1)
        .about("The URL without its query.")
        .example("cutQueryString('/shop?page=2#top')", "/shop#top"),
    declare("cutFragment", |call| cut(call, parts::fragment_range))
        .takes("(url)", 1..=1)
        .about("The URL without its fragment.")
        .example("cutFragment('/shop?page=2#top')", "/shop?page=2"),
    declare("cutQueryStringAndFragment", |call| cut(call, parts::query_and_fragment_range))
        .takes("(url)", 1..=1)
        .about("The URL without either.")
        .example("cutQueryStringAndFragment('/shop?page=2#top')", "/shop"),
    declare("cutURLParameter", cut_parameters)
        .takes("(url, names)", 2..=2)
        .about("The URL without a parameter, or without each of an array.")
        .example("cutURLParameter('/shop?page=2&sort=new', 'page')", "/shop?sort=new"),
    declare("extractURLParameter", parameter)
        .takes("(url, name)", 2..=2)
        .about("The value of a query parameter.")
        .example("extractURLParameter('https://www.example.com/shop?page=2', 'page')", "2"),
    declare("extractURLParameters", |call| url_pieces(call, push_parameters))
        .takes("(url)", 1..=1)
        .about("Each `name=value`.")
        .example("extractURLParameters('/shop?page=2&sort=new')", "['page=2','sort=new']"),
    declare("extractURLParameterNames", |call| url_pieces(call, push_parameter_names))
        .takes("(url)", 1..=1)
        .about("The names of the parameters.")
        .example("extractURLParameterNames('/shop?page=2&sort=new')", "['page','sort']"),
    declare("URLHierarchy", |call| hierarchy(call, push_hierarchy))
        .takes("(url)", 1..=1)
        .about("The URL, cut after the host and after each step of the path.")
        .example("URLHierarchy('http://a.io/b/c')", "['http://a.io/','http://a.io/b/','http://a.io/b/c']"),
    declare("URLPathHierarchy", |call| hierarchy(call, push_path_hierarchy))
        .takes("(url)", 1..=1)
        .about("The same, without the protocol and the host.")
        .example("URLPathHierarchy('http://a.io/b/c')", "['/b/','/b/c']"),
    declare("encodeURLComponent", |call| encode(call, Space::Escaped))
        .takes("(s)", 1..=1)
        .about("Percent-encoded text.")
        .example("encodeURLComponent('a b&c')", "a%20b%26c"),
    declare("decodeURLComponent", |call| decode(call, Space::Escaped))
        .takes("(s)", 1..=1)
        .about("The text that percent-encoding spells.")
        .example("decodeURLComponent('a%20b+c')", "a b+c"),
    declare("encodeURLFormComponent", |call| encode(call, Space::Plus))
        .takes("(s)", 1..=1)
        .about("Like `encodeURLComponent`, with `+` for a space.")
        .example("encodeURLFormComponent('a b&c')", "a+b%26c"),
    declare("decodeURLFormComponent", |call| decode(call, Space::Plus))
        .takes("(s)", 1..=1)
        .about("Like `decodeURLComponent`, with a space for `+`.")
        .example("decodeURLFormComponent('a%20b+c')", "a b c"),
];

fn url_part(call: &Call, part: fn(&[u8]) -> &[u8]) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, move |url, out| out.extend(part(url)))
}

fn without_mark<'a>(part: &'a [u8], mark: &[u8]) -> &'a [u8] {
    part.strip_prefix(mark).unwrap_or(part)
}

fn cut(call: &Call, find: fn(&[u8]) -> Range<usize>) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, move |url, out| {
        let unwanted = find(url);
        out.extend(&url[..unwanted.start]);
        out.extend(&url[unwanted.end..]);
    })
}

fn port(call: &Call) -> Bound {
    call.expect("si")?;
    let default = u16::try_from(call.integer_or(1, 0)?).map_err(|_| call.refusal())?;
    bound(DataType::UInt16, move |args, rows| {
        let urls = Strings::of(&args[0])?;
        numbers(rows, |row| parts::port(urls.get(row)).unwrap_or(default))
    })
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

fn cut_parameters(call: &Call) -> Bound {
    call.expect("s_")?;
    let given = match call.constant(1)? {
        Value::Array(names) => &names[..],
        name => std::slice::from_ref(name),
    };
    let mut names = Vec::new();
    for name in given {
        names.push(name.as_bytes().ok_or_else(|| call.refusal())?.to_vec());
    }

    map_strings(DataType::String, move |url, out| {
        let start = out.len();
        out.extend(url);
        for name in &names {
            if let Some(unwanted) = parts::parameter_range(&out[start..], name) {
                out.drain(start + unwanted.start..start + unwanted.end);
            }
        }
    })
}

/// A hierarchy repeats the URL for each of its steps, so its size is checked before it is built.
fn hierarchy(call: &Call, push: fn(&[u8], &mut StrBuilder)) -> Bound {
    let (result, kernel) = url_pieces(call, push)?;
    bound(result, move |args, rows| {
        let urls = Strings::of(&args[0])?;
        let mut bytes = 0;
        for row in 0..rows {
            let url = urls.get(row);
            bytes += url.len() as u128 * memchr::memchr3_iter(b'/', b'?', b'#', url).count() as u128;
        }

        // A step is on average half of the URL.
        check_size(bytes / 2)?;
        kernel(args, rows)
    })
}

fn url_pieces(call: &Call, push: fn(&[u8], &mut StrBuilder)) -> Bound {
    call.expect("s")?;
    bound(DataType::array(DataType::String), move |args, rows| {
        let urls = Strings::of(&args[0])?;
        string_arrays(rows, |row, pieces| push(urls.get(row), pieces))
    })
}

fn push_parameters(url: &[u8], pieces: &mut StrBuilder) {
    for parameter in parts::parameters(url) {
        pieces.push(parameter);
    }
}

fn push_parameter_names(url: &[u8], pieces: &mut StrBuilder) {
    for parameter in parts::parameters(url) {
        pieces.push(parts::parameter_name(parameter));
    }
}

fn push_hierarchy(url: &[u8], pieces: &mut StrBuilder) {
    let Some((host_end, ends)) = parts::hierarchy(url) else {
        if !url.is_empty() {
            pieces.push(url);
        }
        return;
    };

    pieces.push(&url[..(host_end + 1).min(url.len())]);
    for end in ends {
        pieces.push(&url[..end]);
    }
}

fn push_path_hierarchy(url: &[u8], pieces: &mut StrBuilder) {
    let Some((host_end, ends)) = parts::hierarchy(url) else { return };
    for end in ends {
        pieces.push(&url[host_end..end]);
    }
}

/// How a space is written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    Escaped,
    Plus,
}

fn encode(call: &Call, space: Space) -> Bound {
    call.expect("s")?;
    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            for &byte in texts.get(row) {
                match byte {
                    b' ' if space == Space::Plus => out.push(b'+'),
                    _ if byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte) => out.push(byte),
                    _ => write!(out, "%{byte:02X}")?,
                }
            }
            Ok(())
        })
    })
}

fn decode(call: &Call, space: Space) -> Bound {
    call.expect("s")?;
    map_strings(DataType::String, move |text, out| {
        for (index, piece) in text.split(|&byte| byte == b'+').enumerate() {
            if index > 0 {
                out.push(if space == Space::Plus { b' ' } else { b'+' });
            }
            out.extend(percent_encoding::percent_decode(piece));
        }
    })
}
