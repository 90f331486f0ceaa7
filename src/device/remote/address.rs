//! Where an image is published: its URL, the digest that pins it, and the token for its server.

use std::io;

use blake3::Hash;
use url::Url;

#[derive(Clone)]
pub struct Address {
    /// Without its fragment. Its password and its query are secrets, so it is never printed.
    pub url: Url,
    pub pin: Option<Hash>,
    pub token: Option<String>,
}

impl Address {
    pub fn parse(text: &[u8], token: Option<&str>) -> io::Result<Self> {
        let invalid = |fault: String| io::Error::new(io::ErrorKind::InvalidInput, fault);
        let text = str::from_utf8(text).map_err(|_| invalid("a URL must be UTF-8".into()))?;
        let mut url = Url::parse(text).map_err(|fault| invalid(format!("not a URL: {fault}")))?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(invalid(
                "only http and https are read; have the store sign an https URL".into(),
            ));
        }
        // A pin that is misspelt must not pass for none.
        let pin = url.fragment().map(|fragment| {
            let digest = fragment.strip_prefix("digest=").and_then(|hex| Hash::from_hex(hex).ok());
            digest.ok_or(invalid("after # there must be digest=, and 64 hexadecimal digits".into()))
        });
        url.set_fragment(None);
        if token.is_some_and(|token| {
            token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic())
        }) {
            return Err(invalid("its token must be one word of ASCII, without \"Bearer\"".into()));
        }
        Ok(Self { url, pin: pin.transpose()?, token: token.map(String::from) })
    }
}
