//! Calling one member of an etcd cluster, and logging in to it.

use std::{net::IpAddr, time::Duration};

use reqwest::{
    Client, Url,
    header::{AUTHORIZATION, HeaderValue},
    redirect::Policy,
};
use rustls::ClientConfig;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use shardis_core::ConfigError;
use tokio::sync::Mutex;

use super::{
    failure::Failure,
    wire::{Login, Refusal},
};

/// Shorter than a request's, so that a member that was never reached leaves no doubt.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Room for the records of thousands of shards.
const LONGEST_ANSWER: usize = 16 << 20;

/// It holds the password, and so has no `Debug`.
#[derive(Clone)]
pub(super) struct Credentials {
    pub(super) user: String,
    pub(super) password: String,
}

/// The outcome of a login: `None` where etcd has authentication turned off.
type Token = Option<HeaderValue>;

pub(super) struct Member {
    /// With no `/` at its end.
    endpoint: String,
    client: Client,
    /// Held during a login, which costs etcd a bcrypt, so that calls wait for one and share it.
    session: Mutex<Option<Token>>,
}

impl Member {
    /// No error quotes the endpoint, which may hold a password.
    pub(super) fn new(endpoint: &str, tls: ClientConfig) -> Result<Self, ConfigError> {
        let url = match Url::parse(endpoint) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => return Err(ConfigError::new("it must be like https://etcd-1:2379")),
        };
        // An `@` in the path is the end of a login whose password has a `/` in it.
        if endpoint.contains(['@', '?', '#']) {
            return Err(ConfigError::new(
                "it must have no login, query or fragment; give a login to `credentials`",
            ));
        }
        let builder = Client::builder()
            .tls_backend_preconfigured(tls)
            // A redirect could take the password elsewhere.
            .redirect(Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REQUEST_TIMEOUT);
        let client = match url.host_str() {
            Some(host) if is_loopback(host) => builder.no_proxy().build(),
            _ => builder.build(),
        };
        Ok(Self {
            endpoint: url.as_str().trim_end_matches('/').to_owned(),
            client: client.map_err(|error| ConfigError::new(Failure::from(error).to_string()))?,
            session: Mutex::default(),
        })
    }

    pub(super) fn logged_out(&self) -> Self {
        Self {
            endpoint: self.endpoint.clone(),
            client: self.client.clone(),
            session: Mutex::default(),
        }
    }

    pub(super) fn endpoint(&self) -> &str {
        &self.endpoint
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        credentials: Option<&Credentials>,
    ) -> Result<T, Failure> {
        let Some(credentials) = credentials else {
            return self.post(method, request, &None).await;
        };
        let token = self.token(credentials, None).await?;
        match self.post(method, request, &token).await {
            Err(failure) if failure.wants_login() => {
                let token = self.token(credentials, Some(&token)).await?;
                self.post(method, request, &token).await
            }
            outcome => outcome,
        }
    }

    /// The token in hand, unless that is the one just `refused`; otherwise a new one.
    async fn token(&self, user: &Credentials, refused: Option<&Token>) -> Result<Token, Failure> {
        let mut session = self.session.lock().await;
        session.take_if(|token| Some(&*token) == refused);
        if let Some(token) = &*session {
            return Ok(token.clone());
        }
        let token = self.log_in(user).await;
        let token = token.map_err(|failure| failure.of_login(&user.password))?;
        Ok(session.insert(token).clone())
    }

    async fn log_in(&self, user: &Credentials) -> Result<Token, Failure> {
        let request = json!({ "name": user.user, "password": user.password });
        match self.post("auth/authenticate", &request, &None).await {
            Ok(Login { token }) => {
                let mut token = HeaderValue::try_from(token).map_err(|_| Failure::garbled())?;
                token.set_sensitive(true);
                Ok(Some(token))
            }
            // So that credentials can be handed out before etcd starts to ask for them.
            Err(failure) if failure.needs_no_login() => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    async fn post<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        token: &Token,
    ) -> Result<T, Failure> {
        let post = self.client.post(format!("{}/v3/{method}", self.endpoint));
        // A member that is cut off from its leader then refuses at once, where it would wait.
        let mut post = post.header("grpc-metadata-hasleader", "true").json(request);
        if let Some(token) = token {
            post = post.header(AUTHORIZATION, token);
        }
        let mut response = post.send().await?;
        let mut answer = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            if chunk.len() > LONGEST_ANSWER - answer.len() {
                let mebibytes = LONGEST_ANSWER >> 20;
                return Err(Failure::Lost(format!("the answer is over {mebibytes} MiB")));
            }
            answer.extend(chunk);
        }
        let status = response.status();
        if status.is_success() {
            return serde_json::from_slice(&answer).map_err(|_| Failure::garbled());
        }
        // Only a message in etcd's form is shown. An error page may quote the request.
        let refusal = serde_json::from_slice(&answer);
        let message = refusal.map(|Refusal { message }| message);
        let secret = token.as_ref().and_then(|token| token.to_str().ok());
        let failure = Failure::Refused(status, message.unwrap_or_default());
        Err(failure.hiding(secret.unwrap_or_default()))
    }
}

fn is_loopback(host: &str) -> bool {
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        Err(_) => host == "localhost",
    }
}
