//! Keeps a URL from the dashboard or the API away from this machine and its network.
//!
//! A name can resolve to one address when it is checked and to another when it is used. So the check returns the
//! addresses that it saw, and the caller connects to those alone.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use url::{Host, Url};

use super::ServiceError;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
const NEXT_STEP: &str =
    "use a public address, or ask the operator to add this one to CRASHCASE_ALLOWED_NETWORKS";

/// IANA's special-purpose blocks. Of IPv6, all that is outside 2000::/3 is refused too.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
     192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
     ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16"
        .split(' ')
        .map(|block| block.parse().expect("a fixed block"))
        .collect()
});

#[derive(Debug, Clone, Default)]
pub struct Guard {
    pub allowed_networks: Vec<IpNet>,
    /// What the operator typed on the command line, as `scheme://host:port`.
    pub trusted_origins: Vec<String>,
}

impl Guard {
    /// The addresses to connect to; absent where the operator trusts the origin, wherever it leads.
    pub async fn admit(&self, url: &Url) -> Result<Option<Vec<SocketAddr>>, ServiceError> {
        if self.trusts(url) {
            return Ok(None);
        }
        let port = url.port_or_known_default().unwrap_or_default();
        let addresses: Vec<_> = match literal_address(url) {
            Some(address) => vec![(address, port).into()],
            None => {
                let name = url.host_str().unwrap_or_default();
                let lookup =
                    tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((name, port)))
                        .await;
                lookup
                    .ok()
                    .and_then(Result::ok)
                    .with_context(|| format!("could not resolve `{name}`"))?
                    .collect()
            }
        };
        self.check(url, addresses.iter().map(SocketAddr::ip))?;
        Ok(Some(addresses))
    }

    /// What can be told without a lookup, so that a form can say it at once.
    pub fn check_written(&self, url: &Url) -> Result<(), ServiceError> {
        if self.trusts(url) {
            Ok(())
        } else {
            self.check(url, literal_address(url))
        }
    }

    fn trusts(&self, url: &Url) -> bool {
        self.trusted_origins
            .contains(&url.origin().ascii_serialization())
    }

    fn check(
        &self,
        url: &Url,
        addresses: impl IntoIterator<Item = IpAddr>,
    ) -> Result<(), ServiceError> {
        let is_allowed = |address: IpAddr| {
            let within =
                |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
            !within(&NOT_PUBLIC) || within(&self.allowed_networks)
        };
        if addresses.into_iter().map(unwrapped).all(is_allowed) {
            return Ok(());
        }
        let host = url.host_str().unwrap_or_default();
        Err(ServiceError::lasting(
            format!("`{host}` is a loopback, link-local or private address"),
            NEXT_STEP,
        ))
    }
}

fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

/// The IPv4 address that a mapped or NAT64 address stands for.
fn unwrapped(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(six) if six.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(six.to_bits() as u32).into()
        }
        other => other.to_canonical(),
    }
}

/// None of these opens a socket or looks a name up.
#[cfg(test)]
mod tests {
    use super::*;

    fn admits(guard: &Guard, host: &str) -> bool {
        guard
            .check_written(&format!("http://{host}/").parse().unwrap())
            .is_ok()
    }

    #[test]
    fn inner_addresses_are_refused_however_they_are_spelled() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.0.1 \
                     100.64.0.1 255.255.255.255 [::1] [::] [fe80::1] [fd00::1] [::ffff:10.0.0.1] [::10.0.0.1] \
                     [64:ff9b::10.0.0.1] [2002:a00:1::] [ff02::1]";
        for host in hosts.split(' ') {
            assert!(!admits(&Guard::default(), host), "{host}");
        }
        for host in [
            "172.32.0.1",
            "11.0.0.1",
            "[2a00::1]",
            "[::ffff:11.0.0.1]",
            "[64:ff9b::11.0.0.1]",
        ] {
            assert!(admits(&Guard::default(), host), "{host}");
        }
    }

    #[test]
    fn one_inner_address_among_a_names_answers_refuses_it() {
        let check = |answers: &[&str]| {
            Guard::default().check(
                &"https://name.test".parse().unwrap(),
                answers.iter().map(|it| it.parse().unwrap()),
            )
        };
        assert!(check(&["11.0.0.1"]).is_ok());
        assert!(check(&["11.0.0.1", "10.0.0.1"]).is_err());
    }

    #[test]
    fn the_operator_allows_a_network_or_one_origin_and_no_more() {
        let guard = Guard {
            allowed_networks: vec!["10.1.0.0/16".parse().unwrap()],
            trusted_origins: vec!["http://192.168.0.1:9000".into()],
        };
        let verdicts = [
            "10.1.2.3",
            "10.2.0.1",
            "192.168.0.1:9000",
            "192.168.0.1:9001",
        ]
        .map(|it| admits(&guard, it));
        assert_eq!(verdicts, [true, false, true, false]);
    }
}
