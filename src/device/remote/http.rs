//! One try at getting a range of bytes from a web server.
//!
//! Redirects are followed here, so that their target is used again until it expires, and so that the
//! token goes to the first origin alone. No error quotes a URL.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use ureq::http::{Response, StatusCode, Uri};
use ureq::tls::{RootCerts, TlsConfig};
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
    agent: Agent,
    /// Where the address has last led.
    target: Mutex<Url>,
    pub traffic: Arc<Traffic>,
}

pub struct Reply<'a> {
    /// The length of the whole file.
    pub size: u64,
    body: BodyReader<'static>,
    traffic: &'a Traffic,
}

impl Reply<'_> {
    /// Receives the next `len` bytes.
    pub fn take(&mut self, len: u64) -> Result<Vec<u8>, Fault> {
        let mut bytes = vec![0; len as usize];
        self.body
            .read_exact(&mut bytes)
            .map_err(|error| Fault::passing(format!("the reply broke off: {error}")))?;
        self.traffic.bytes.fetch_add(len, Relaxed);
        Ok(bytes)
    }

    /// Reads the reply's end, which lets its connection be used again.
    pub fn finish(mut self) {
        let _ = self.body.read(&mut [0]);
    }
}

impl Server {
    pub fn new(address: Address) -> Self {
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but the alternative takes minutes to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(provider));
        let config = Agent::config_builder()
            .tls_config(tls.build())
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
        let target = Mutex::new(address.url.clone());
        Self { address, agent: config.build().new_agent(), target, traffic: Arc::default() }
    }

    /// Asks for some `bytes`. The reply has all of them that the file has.
    pub fn get(&self, bytes: &Range<u64>) -> Result<Reply<'_>, Fault> {
        let known = self.target.lock().clone();
        let mut result = self.follow(known.clone(), bytes);
        if known != self.address.url && result.is_err() {
            // The target has expired, or its mirror has failed.
            *self.target.lock() = self.address.url.clone();
            if matches!(result, Err(Fault::Final(_))) {
                result = self.follow(self.address.url.clone(), bytes);
            }
        }
        result
    }

    fn follow(&self, mut url: Url, bytes: &Range<u64>) -> Result<Reply<'_>, Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.ask(&url, bytes).map_err(fault_of)?;
            let Some(location) =
                header(&response, "location").filter(|_| response.status().is_redirection())
            else {
                *self.target.lock() = url;
                return self.accept(response, bytes);
            };
            let is_safe = |next: &Url| next.scheme() == "https" || next.scheme() == url.scheme();
            url = url.join(location).ok().filter(is_safe).ok_or(Fault::refusal(
                "the server redirects to an address that is invalid, or less secure",
            ))?;
            url.set_fragment(None);
        }
        Err(Fault::refusal("the server redirects in a circle"))
    }

    fn ask(&self, url: &Url, bytes: &Range<u64>) -> Result<Response<Body>, ureq::Error> {
        let uri: Uri = url.as_str().parse().map_err(ureq::http::Error::from)?;
        let mut request = self.agent.get(&uri).config().proxy(proxy_for(&uri)?).build();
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

    fn accept(&self, response: Response<Body>, bytes: &Range<u64>) -> Result<Reply<'_>, Fault> {
        let status = response.status();
        let answer = format!("the server answers {status}");
        let size = match status.as_u16() {
            206 => size_in_range(&response, bytes)
                .ok_or(Fault::refusal("the server has sent another range than was asked for"))?,
            // That is a fair answer if the range covers the file.
            200 => response
                .body()
                .content_length()
                .filter(|&size| bytes.start == 0 && size <= bytes.end)
                .ok_or(Fault::refusal(
                    "the server ignores ranges, or this is a web page; download the image instead",
                ))?,
            416 => {
                return Err(Fault::refusal(
                    "the file on the server is empty, or has been replaced",
                ));
            }
            408 | 429 | 500 | 502..=504 => {
                return Err(Fault::Passing { cause: answer, pause: retry_after(&response) });
            }
            _ => return Err(Fault::Final(io::Error::new(kind_of(status), answer))),
        };
        Ok(Reply { size, body: response.into_body().into_reader(), traffic: &self.traffic })
    }
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The file's length, if the reply has the range that was asked for.
fn size_in_range(response: &Response<Body>, bytes: &Range<u64>) -> Option<u64> {
    let (range, size) = header(response, "content-range")?.rsplit_once('/')?;
    let size: u64 = size.parse().ok()?;
    (range == format!("bytes {}-{}", bytes.start, bytes.end.min(size).checked_sub(1)?))
        .then_some(size)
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
fn proxy_for(uri: &Uri) -> Result<Option<Proxy>, ureq::Error> {
    if Proxy::try_from_env().is_some_and(|proxy| proxy.is_no_proxy(uri)) {
        return Ok(None);
    }
    let names = [format!("{}_proxy", uri.scheme_str().unwrap_or_default()), "all_proxy".into()];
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
