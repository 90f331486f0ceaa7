//! One try at getting a range of bytes from a web server.
//!
//! Redirects are followed here, so that their target is used again until it expires, and so that the
//! token goes to the first origin alone. No error quotes a URL.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use ureq::http::{Response, StatusCode, Uri};
use ureq::tls::{Certificate, TlsConfig};
use ureq::{Agent, Body, BodyReader, Proxy};
use url::Url;

use super::retry::Fault;
use super::{Address, Traffic};

const MAX_REDIRECTS: usize = 10;
/// How long a server may take to accept us, to start its reply or go on with it, and to send all of it.
/// The system's resolver has a limit of its own.
const CONNECT: Duration = Duration::from_secs(10);
const SILENCE: Duration = Duration::from_secs(20);
const BODY: Duration = Duration::from_secs(40);
/// Enough for all the threads that may ask at once.
const CONNECTIONS: usize = 32;

pub struct Server {
    pub address: Address,
    /// For no proxy, and for those of http and https, unless they are invalid.
    direct: Agent,
    proxied: [Option<Agent>; 2],
    /// What knows `no_proxy`.
    any_proxy: Option<Proxy>,
    /// Where sound bytes have last come from.
    target: Mutex<Url>,
    has_target_failed: AtomicBool,
    pub traffic: Arc<Traffic>,
}

/// The bytes that have been asked for. A server may send them in several responses.
pub struct Reply<'a> {
    server: &'a Server,
    url: Url,
    /// The length of the whole file, if the server knows it.
    pub size: Option<u64>,
    /// What has yet to be taken, and where the present response ends.
    rest: Range<u64>,
    response_end: u64,
    body: BodyReader<'static>,
}

impl Reply<'_> {
    /// Receives the next `len` bytes.
    pub fn take(&mut self, len: u64) -> Result<Vec<u8>, Fault> {
        let mut bytes = vec![0; len as usize];
        let began = Instant::now();
        let mut unfilled = &mut bytes[..];
        while !unfilled.is_empty() {
            if self.rest.start == self.response_end {
                if began.elapsed() > SILENCE {
                    return Err(Fault::passing("the server sends too little at a time".into()));
                }
                *self = self.server.get(self.url.clone(), self.rest.clone())?;
            }
            let count = (self.response_end - self.rest.start).min(unfilled.len() as u64);
            let part = unfilled.split_off_mut(..count as usize).unwrap_or_default();
            self.body
                .read_exact(part)
                .map_err(|error| Fault::passing(format!("the reply broke off: {error}")))?;
            self.server.traffic.bytes.fetch_add(count, Relaxed);
            self.rest.start += count;
            if self.rest.start == self.response_end {
                // Reading its end lets the connection be used again.
                let _ = self.body.read(&mut [0]);
            }
        }
        Ok(bytes)
    }

    /// Says that its bytes were sound, so that later requests go straight to where they have come from.
    pub fn trust(self) {
        *self.server.target.lock() = self.url;
    }
}

impl Server {
    pub fn new(address: Address) -> Self {
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but the alternative takes minutes to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        // They are read now, since a daemon leaves its directory.
        let authorities = rustls_native_certs::load_native_certs().certs;
        let authorities = authorities.iter().map(|der| Certificate::from_der(der).to_owned());
        let tls = TlsConfig::builder()
            .root_certs(authorities.into())
            .unversioned_rustls_crypto_provider(Arc::new(provider))
            .build();
        let agent = |proxy| {
            let config = Agent::config_builder()
                .tls_config(tls.clone())
                .proxy(proxy)
                .user_agent(concat!("sixfs/", env!("CARGO_PKG_VERSION")))
                .http_status_as_error(false)
                .max_redirects(0)
                .max_idle_connections(CONNECTIONS)
                .max_idle_connections_per_host(CONNECTIONS)
                .timeout_connect(Some(CONNECT))
                .timeout_per_write(Some(SILENCE))
                .timeout_per_read(Some(SILENCE))
                .timeout_recv_response(Some(SILENCE))
                .timeout_recv_body(Some(BODY));
            config.build().new_agent()
        };
        Self {
            direct: agent(None),
            proxied: ["http", "https"].map(|scheme| proxy_for(scheme).ok().map(agent)),
            any_proxy: Proxy::try_from_env(),
            target: Mutex::new(address.url.clone()),
            has_target_failed: AtomicBool::new(false),
            address,
            traffic: Arc::default(),
        }
    }

    /// Makes an `attempt` at the target that has served last. If that has expired, the attempt is made at the
    /// address at once, and after any other fault the next one is. But the address may lead to a newer image
    /// by now, so the target is kept until another has served.
    pub fn try_somewhere<T>(
        &self,
        mut attempt: impl FnMut(Url) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let (target, address) = (self.target.lock().clone(), self.address.url.clone());
        if target == address {
            return attempt(address);
        }
        if self.has_target_failed.swap(false, Relaxed) {
            return attempt(address).map_err(|fault| match fault {
                Fault::Final(error) => Fault::passing(error.to_string()),
                fault => fault,
            });
        }
        match attempt(target) {
            Err(Fault::Final(_)) => attempt(address),
            result => result.inspect_err(|_| self.has_target_failed.store(true, Relaxed)),
        }
    }

    /// Asks `url` for some `bytes`, and follows its redirects.
    pub fn get(&self, mut url: Url, bytes: Range<u64>) -> Result<Reply<'_>, Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.ask(&url, &bytes).map_err(fault_of)?;
            let Some(location) =
                header(&response, "location").filter(|_| response.status().is_redirection())
            else {
                let (response_end, size) = accept(&response, &bytes)?;
                return Ok(Reply {
                    server: self,
                    url,
                    size,
                    rest: bytes,
                    response_end,
                    body: response.into_body().into_reader(),
                });
            };
            let is_safe = |next: &Url| next.scheme() == "https" || next.scheme() == url.scheme();
            url = url.join(location).ok().filter(is_safe).ok_or(Fault::refusal(
                "the server redirects to an address that is invalid, or less secure",
            ))?;
            url.set_fragment(None);
            if url.origin() == self.address.url.origin() {
                // These fail only for a URL without a host.
                let _ = url.set_username(self.address.url.username());
                let _ = url.set_password(self.address.url.password());
            }
        }
        Err(Fault::refusal("the server redirects in a circle"))
    }

    fn ask(&self, url: &Url, bytes: &Range<u64>) -> Result<Response<Body>, ureq::Error> {
        let uri: Uri = url.as_str().parse().map_err(ureq::http::Error::from)?;
        let is_exempt = self.any_proxy.as_ref().is_some_and(|proxy| proxy.is_no_proxy(&uri));
        let agent = if is_exempt {
            &self.direct
        } else {
            self.proxied[usize::from(url.scheme() == "https")]
                .as_ref()
                .ok_or(ureq::Error::InvalidProxyUrl)?
        };
        let mut request = agent.get(uri);
        if let Some(token) = &self.address.token
            && url.origin() == self.address.url.origin()
        {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        self.traffic.requests.fetch_add(1, Relaxed);
        request
            .header("range", format!("bytes={}-{}", bytes.start, bytes.end - 1))
            .header("accept-encoding", "identity")
            .call()
    }
}

/// If the response starts with the `bytes` that were asked for: where it ends, and the file's length.
fn accept(response: &Response<Body>, bytes: &Range<u64>) -> Result<(u64, Option<u64>), Fault> {
    let status = response.status();
    let answer = format!("the server answers {status}");
    let is_within = |&end: &u64| end > bytes.start && end <= bytes.end;
    match status.as_u16() {
        206 => match content_range(response) {
            Some((range, size)) if range.start == bytes.start && is_within(&range.end) => {
                Ok((range.end, size))
            }
            _ => Err(Fault::refusal("the server has sent another range than was asked for")),
        },
        200 => match response.body().content_length() {
            // That is a fair answer if the range covers the file.
            Some(size) if bytes.start == 0 && is_within(&size) => Ok((size, Some(size))),
            _ => Err(Fault::refusal(
                "the server ignores ranges, or this is no image; download it instead",
            )),
        },
        416 => Err(Fault::refusal("the file on the server is empty, or has been replaced")),
        408 | 421 | 425 | 429 | 500 | 502.. => {
            Err(Fault::Passing { cause: answer, pause: retry_after(response) })
        }
        _ => Err(Fault::Final(io::Error::new(kind_of(status), answer))),
    }
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    str::from_utf8(response.headers().get(name)?.as_bytes()).ok()
}

fn content_range(response: &Response<Body>) -> Option<(Range<u64>, Option<u64>)> {
    let text = header(response, "content-range")?.to_lowercase();
    let (range, size) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, size.parse().ok()))
}

fn retry_after(response: &Response<Body>) -> Duration {
    let Some(text) = header(response, "retry-after") else { return Duration::ZERO };
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date).unwrap_or_default()
}

fn kind_of(status: StatusCode) -> ErrorKind {
    match status.as_u16() {
        404 | 410 => ErrorKind::NotFound,
        401 | 403 | 407 => ErrorKind::PermissionDenied,
        _ => ErrorKind::Other,
    }
}

/// The proxy that curl would use. ureq would take the same for both schemes.
fn proxy_for(scheme: &str) -> Result<Option<Proxy>, ureq::Error> {
    let names = [format!("{scheme}_proxy"), "all_proxy".into()];
    let spellings = names.iter().flat_map(|name| [name.clone(), name.to_uppercase()]);
    let value =
        spellings.filter_map(|name| std::env::var(name).ok()).find(|value| !value.is_empty());
    value.map(|value| Proxy::new(&value)).transpose()
}

fn fault_of(error: ureq::Error) -> Fault {
    use ureq::Error::{
        BadUri, ConnectProxyFailed, ConnectionFailed, HostNotFound, Io, Protocol, Timeout,
    };
    match error {
        BadUri(_) => Fault::refusal("not a URL that can be asked for"),
        // This is how a certificate is refused.
        Io(error) if error.kind() == ErrorKind::InvalidData => {
            Fault::refusal(&format!("cannot connect: {error}"))
        }
        Io(error) => Fault::Unreachable(format!("cannot reach the server: {error}")),
        HostNotFound | ConnectionFailed | ConnectProxyFailed(_) | Timeout(_) | Protocol(_) => {
            Fault::Unreachable(format!("cannot reach the server: {error}"))
        }
        _ => Fault::refusal(&format!("cannot ask the server: {error}")),
    }
}
