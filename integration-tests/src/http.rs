//! A small client of the HTTP interface.

use std::time::{Duration, Instant};

use crate::PATIENCE;

/// Sends statements with a fixed list of URL parameters. An `Err` is the server's message, or the connection's.
#[derive(Clone)]
pub struct Http {
    agent: ureq::Agent,
    pub url: String,
    parameters: Vec<(String, String)>,
}

impl Http {
    pub fn new(port: u16) -> Http {
        let config =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).timeout_global(Some(PATIENCE));
        Http { agent: config.build().into(), url: format!("http://127.0.0.1:{port}"), parameters: Vec::new() }
    }

    /// The same client with one more parameter: a setting, `database` or `session_id`.
    pub fn with(&self, name: &str, value: impl ToString) -> Http {
        let mut client = self.clone();
        client.parameters.push((name.into(), value.to_string()));
        client
    }

    pub fn get(&self, path: &str) -> Result<String, String> {
        answer(self.agent.get(format!("{}{path}", self.url)).call())
    }

    pub fn try_query(&self, sql: impl AsRef<[u8]>) -> Result<String, String> {
        answer(
            self.agent
                .post(&self.url)
                .query_pairs(self.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())))
                .send(sql.as_ref()),
        )
    }

    pub fn try_insert(&self, sql: &str, data: impl AsRef<[u8]>) -> Result<String, String> {
        self.with("query", sql).try_query(data)
    }

    /// The output of a statement that must succeed.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.try_query(sql).unwrap_or_else(|problem| panic!("{sql}\n{problem}"))
    }

    /// Repeats a statement until it succeeds.
    #[track_caller]
    pub fn insist(&self, sql: &str) -> String {
        self.repeat(sql, |_| true)
    }

    #[track_caller]
    pub fn wait_for_answer(&self, sql: &str, expected: &str) {
        self.repeat(sql, |answer| answer == expected);
    }

    #[track_caller]
    fn repeat(&self, sql: &str, is_wanted: impl Fn(&str) -> bool) -> String {
        let started = Instant::now();
        loop {
            match self.try_query(sql) {
                Ok(answer) if is_wanted(&answer) => return answer,
                last => assert!(started.elapsed() < PATIENCE, "{sql}\nstill gives {last:?}"),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

fn answer(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Result<String, String> {
    let mut response = response.map_err(|problem| problem.to_string())?;
    let body = response.body_mut().with_config().limit(1 << 30).read_to_vec().map_err(|problem| problem.to_string())?;
    let text = String::from_utf8_lossy(&body).into_owned();
    if response.status() == 200 { Ok(text) } else { Err(text) }
}
