//! Keeps web pages from running statements through their visitors' browsers.

use std::net::IpAddr;

use axum::http::HeaderMap;
use axum::http::uri::Authority;
use tally_types::{Result, bail};

/// Refuses a request that a browser makes for a page of another origin.
pub(super) fn check(headers: &HeaderMap, trusts_loopback: bool) -> Result<()> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text("host").unwrap_or_default();

    let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| rest.split('/').next() == Some(host));
    let is_foreign = match text("sec-fetch-site") {
        Some(site) => !matches!(site, "same-origin" | "none"),
        None => text("origin").or(text("referer")).is_some_and(|origin| !is_own(origin)),
    };
    if is_foreign {
        bail!(ACCESS_DENIED, "A web page from another origin may not run statements");
    }

    // A page can point its own name at 127.0.0.1, and so become of the same origin. A password stops that too.
    let is_browser = text("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/")) || text("origin").is_some();
    let is_local_host = host.parse().is_ok_and(|authority: Authority| is_local(authority.host()));
    if trusts_loopback && is_browser && !is_local_host {
        bail!(ACCESS_DENIED, "With no users defined, a browser must reach this server as localhost or by its address");
    }
    Ok(())
}

/// Whether no one's DNS can stand behind this name.
fn is_local(name: &str) -> bool {
    name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
