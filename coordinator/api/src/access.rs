//! Users, their passwords, and the certificate that clients see.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hmac, pbkdf2};
use serde::Deserialize;
use tally_coordinator::{Coordinator, Role};
use tally_types::{Error, Result, bail, error};

const SCHEME: &str = "pbkdf2-sha256";
const ROUNDS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();

/// Guessing passwords can keep no more cores busy than this.
const CONCURRENT_CHECKS: usize = 1;

/// With no users, `default` is an admin with no password.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    pub users: BTreeMap<String, User>,
    pub tls: Option<Tls>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// From [`hash_password`].
    pub password_hash: String,
    /// `read-only`, `read-write` or `admin`.
    pub role: String,
    pub profile: Option<String>,
}

/// PEM files.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub(crate) struct Pem {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Tls {
    pub(crate) fn load(&self) -> Result<Pem> {
        let read = |path: &PathBuf| {
            std::fs::read(path).map_err(|error| Error::from(error).context(format!("Cannot read {}", path.display())))
        };
        Ok(Pem { certificate: read(&self.certificate)?, key: read(&self.key)? })
    }
}

fn no_randomness(_: ring::error::Unspecified) -> Error {
    error!(SYSTEM_ERROR, "The system gives no random numbers")
}

/// A salted, slow hash for a user's `password_hash`.
pub fn hash_password(password: &str) -> Result<String> {
    let (mut salt, mut hash) = ([0; 16], [0; 32]);
    SystemRandom::new().fill(&mut salt).map_err(no_randomness)?;
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, &salt, password.as_bytes(), &mut hash);
    Ok(format!("{SCHEME}:{ROUNDS}:{}:{}", BASE64.encode(salt), BASE64.encode(hash)))
}

#[derive(Clone)]
struct PasswordHash {
    rounds: NonZeroU32,
    salt: Vec<u8>,
    hash: Vec<u8>,
}

impl PasswordHash {
    fn parse(text: &str) -> Option<Self> {
        let [SCHEME, rounds, salt, hash] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let hash = BASE64.decode(hash).ok().filter(|hash| hash.len() == 32)?;
        Some(PasswordHash { rounds: rounds.parse().ok()?, salt: BASE64.decode(salt).ok()?, hash })
    }

    fn matches(&self, password: &str) -> bool {
        pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA256, self.rounds, &self.salt, password.as_bytes(), &self.hash).is_ok()
    }
}

/// A user who has given their password.
#[derive(Clone)]
pub(crate) struct Caller {
    pub name: String,
    pub role: Role,
    pub profile: Option<String>,
}

struct Account {
    caller: Caller,
    password: PasswordHash,
    /// A quick digest of the password once it has passed the slow check, since every request carries it.
    accepted: OnceLock<hmac::Tag>,
}

pub(crate) struct Users {
    accounts: BTreeMap<String, Account>,
    digest_key: hmac::Key,
    checks: Arc<tokio::sync::Semaphore>,
}

impl Users {
    pub fn new(access: &Access, coordinator: &Coordinator) -> Result<Self> {
        let account = |name: &String, user: &User| {
            let role = match user.role.as_str() {
                "read-only" => Role::ReadOnly,
                "read-write" => Role::ReadWrite,
                "admin" => Role::Admin,
                _ => bail!(INVALID_CONFIG_PARAMETER, "The role must be read-only, read-write or admin"),
            };
            let password = PasswordHash::parse(&user.password_hash).ok_or_else(|| {
                error!(INVALID_CONFIG_PARAMETER, "password_hash must come from `tallyhouse hash-password`")
            })?;
            coordinator.session(name, role, user.profile.as_deref())?;
            let caller = Caller { name: name.clone(), role, profile: user.profile.clone() };
            Ok((name.clone(), Account { caller, password, accepted: OnceLock::new() }))
        };
        let accounts = access.users.iter();
        let accounts = accounts.map(|(name, user)| account(name, user).map_err(|e| e.context(format!("User {name}"))));
        Ok(Users {
            accounts: accounts.collect::<Result<_>>()?,
            digest_key: hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new()).map_err(no_randomness)?,
            checks: Arc::new(tokio::sync::Semaphore::new(CONCURRENT_CHECKS)),
        })
    }

    /// An empty name is `default`. An unknown name fails as a wrong password does, and takes as long.
    pub async fn authenticate(&self, name: &str, password: &str) -> Result<Caller> {
        let name = if name.is_empty() { "default" } else { name };
        let account = self.accounts.get(name);
        let Some(checked) = account.or(self.accounts.values().next()) else {
            let caller = Caller { name: name.into(), role: Role::Admin, profile: None };
            return (name == "default" && password.is_empty()).then_some(caller).ok_or_else(refusal);
        };
        let is_known = |tag: &hmac::Tag| hmac::verify(&self.digest_key, password.as_bytes(), tag.as_ref()).is_ok();
        let known = || account.filter(|account| account.accepted.get().is_some_and(is_known));
        if let Some(account) = known() {
            return Ok(account.caller.clone());
        }
        let turn = self.checks.clone().acquire_owned().await.map_err(Error::internal)?;
        let (hash, given) = (checked.password.clone(), password.to_string());
        let check = move || (hash.matches(&given), drop(turn)).0;
        let matches = known().is_some() || tokio::task::spawn_blocking(check).await.map_err(Error::internal)?;
        let account = account.filter(|_| matches).ok_or_else(refusal)?;
        account.accepted.get_or_init(|| hmac::sign(&self.digest_key, password.as_bytes()));
        Ok(account.caller.clone())
    }
}

/// It leaves out the name, which may be a password typed in the wrong place.
fn refusal() -> Error {
    metrics::counter!("tallyhouse_authentication_failures_total").increment(1);
    error!(AUTHENTICATION_FAILED, "Authentication failed: the user name or the password is wrong")
}
