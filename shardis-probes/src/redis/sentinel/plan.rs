//! Which sentinels to ask, and how.

use redis::{ConnectionAddr, RedisConnectionInfo};

use crate::redis::connector::Connector;

/// A host and a port.
pub(in crate::redis) type Place = (String, u16);

/// It holds a password, and so has no `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub(in crate::redis) struct Plan {
    pub(in crate::redis) sentinels: Vec<Place>,
    pub(in crate::redis) name: String,
    pub(in crate::redis) user: Option<String>,
    pub(in crate::redis) password: Option<String>,
    pub(in crate::redis) uses_tls: bool,
}

impl Plan {
    /// For a sentinel, with the timeout and the authorities of the data servers' `connector`.
    pub(super) fn connector(&self, connector: &Connector, place: &Place) -> Connector {
        let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
        if let Some(user) = &self.user {
            login = login.set_username(user);
        }
        if let Some(password) = &self.password {
            login = login.set_password(password);
        }
        let mut connector = connector.at(address(place, self.uses_tls));
        connector.info = connector.info.set_redis_settings(login);
        connector
    }
}

pub(super) fn address((host, port): &Place, uses_tls: bool) -> ConnectionAddr {
    let (host, port) = (host.clone(), *port);
    match uses_tls {
        true => ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        },
        false => ConnectionAddr::Tcp(host, port),
    }
}
