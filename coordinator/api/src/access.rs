//! Users, their passwords, and the certificate that clients see.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hmac, pbkdf2};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use tally_coordinator::{Coordinator, Role};
use tally_types::{Error, Result, bail, error};
use tokio_rustls::TlsAcceptor;

const SCHEME: &str = "pbkdf2-sha256";
const SALT_BYTES: usize = 16;
const HASH_BYTES: usize = 32;
const ROUNDS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();

/// Guessing passwords can keep no more cores busy than this.
const CONCURRENT_CHECKS: usize = 1;

/// How long a new connection may take over its handshake, and how many may be at that stage on one port.
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
pub(crate) const MAX_HANDSHAKES: usize = 1024;

/// Who may connect, and over what. With no users, `default` is an admin with no password.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    pub users: BTreeMap<String, User>,
    pub tls: Option<Tls>,
}

/// A user as the configuration file defines one.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// From [`hash_password`].
    pub password_hash: String,
    /// `read-only`, `read-write` or `admin`.
    pub role: String,
    /// The profile of settings that the user's sessions start with.
    pub profile: Option<String>,
}

impl User {
    fn parsed_role(&self) -> Result<Role> {
        Ok(match self.role.as_str() {
            "read-only" => Role::ReadOnly,
            "read-write" => Role::ReadWrite,
            "admin" => Role::Admin,
            _ => bail!(INVALID_CONFIG_PARAMETER, "The role must be read-only, read-write or admin"),
        })
    }
}

impl Access {
    /// Each user's role, by the user's name.
    pub fn roles(&self) -> Result<BTreeMap<String, Role>> {
        let mut roles = BTreeMap::new();
        for (name, user) in &self.users {
            roles.insert(name.clone(), user.parsed_role().map_err(|error| error.context(format!("User {name}")))?);
        }
        Ok(roles)
    }
}

/// The PEM files of the certificate that clients see.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// The contents of the files that [`Tls`] names.
pub(crate) struct Pem {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Pem {
    /// What runs the server's side of TLS on a connection.
    pub fn acceptor(&self) -> Result<TlsAcceptor> {
        let config = self.server_config();
        let config =
            config.map_err(|cause| error!(INVALID_CONFIG_PARAMETER, "Cannot use the TLS certificate: {cause}"))?;
        Ok(Arc::new(config).into())
    }

    fn server_config(&self) -> Result<rustls::ServerConfig, Box<dyn std::error::Error>> {
        #[allow(
            deprecated,
            reason = "rustls deprecates ring for its lack of post-quantum ciphers, but gRPC uses it too"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chain = CertificateDer::pem_slice_iter(&self.certificate).collect::<Result<_, _>>()?;
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| "the key is not in PEM")?;

        let builder = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(builder.with_no_client_auth().with_single_cert(chain, key)?)
    }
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
    let mut salt = [0; SALT_BYTES];
    SystemRandom::new().fill(&mut salt).map_err(no_randomness)?;

    let mut hash = [0; HASH_BYTES];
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
        let hash = BASE64.decode(hash).ok().filter(|hash| hash.len() == HASH_BYTES)?;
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

/// Checks names and passwords.
pub(crate) struct Users {
    accounts: BTreeMap<String, Account>,
    digest_key: hmac::Key,
    checks: Arc<tokio::sync::Semaphore>,
}

impl Account {
    fn new(name: &str, user: &User, coordinator: &Coordinator) -> Result<Self> {
        let role = user.parsed_role()?;
        let Some(password) = PasswordHash::parse(&user.password_hash) else {
            bail!(INVALID_CONFIG_PARAMETER, "password_hash must come from `tallyhouse hash-password`");
        };

        // A bad profile must stop the start, and not the user's first statement.
        coordinator.session(name, role, user.profile.as_deref())?;

        let caller = Caller { name: name.into(), role, profile: user.profile.clone() };
        Ok(Account { caller, password, accepted: OnceLock::new() })
    }

    /// Whether this password has passed the slow check before.
    fn has_accepted(&self, password: &str, digest_key: &hmac::Key) -> bool {
        self.accepted.get().is_some_and(|digest| hmac::verify(digest_key, password.as_bytes(), digest.as_ref()).is_ok())
    }
}

impl Users {
    pub fn new(access: &Access, coordinator: &Coordinator) -> Result<Self> {
        let mut accounts = BTreeMap::new();
        for (name, user) in &access.users {
            let account =
                Account::new(name, user, coordinator).map_err(|error| error.context(format!("User {name}")))?;
            accounts.insert(name.clone(), account);
        }

        Ok(Users {
            accounts,
            digest_key: hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new()).map_err(no_randomness)?,
            checks: Arc::new(tokio::sync::Semaphore::new(CONCURRENT_CHECKS)),
        })
    }

    /// An empty name is `default`. An unknown name fails as a wrong password does, and takes as long.
    pub async fn authenticate(&self, name: &str, password: &str) -> Result<Caller> {
        let name = if name.is_empty() { "default" } else { name };
        let Some(any_account) = self.accounts.values().next() else {
            // With no users, only `default` is let in, and with no password.
            if name == "default" && password.is_empty() {
                return Ok(Caller { name: name.into(), role: Role::Admin, profile: None });
            }
            return Err(refusal());
        };

        let account = self.accounts.get(name);
        let already_accepted = || account.filter(|account| account.has_accepted(password, &self.digest_key));
        if let Some(account) = already_accepted() {
            return Ok(account.caller.clone());
        }

        // Another request may have had the same password checked while this one waited for its turn.
        let turn = self.checks.clone().acquire_owned().await.map_err(Error::internal)?;
        if let Some(account) = already_accepted() {
            return Ok(account.caller.clone());
        }

        // An unknown name is checked against another user's hash, only to take the same time.
        let hash = account.unwrap_or(any_account).password.clone();
        let given = password.to_string();
        let check = tokio::task::spawn_blocking(move || {
            // The turn lasts as long as the work, even if the client leaves.
            let _turn = turn;
            hash.matches(&given)
        });
        let matches = check.await.map_err(Error::internal)?;

        match account {
            Some(account) if matches => {
                account.accepted.get_or_init(|| hmac::sign(&self.digest_key, password.as_bytes()));
                Ok(account.caller.clone())
            }
            _ => Err(refusal()),
        }
    }
}

/// It leaves out the name, which may be a password typed in the wrong place.
fn refusal() -> Error {
    metrics::counter!("tallyhouse_authentication_failures_total").increment(1);
    error!(AUTHENTICATION_FAILED, "Authentication failed: the user name or the password is wrong")
}
