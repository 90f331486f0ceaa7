//! Sizes as people type them. Every unit is a power of 1024.

use parse_size::{Config, Error};

/// A size in which a bare number is KiB, as with mke2fs.
pub fn size(text: &str) -> Result<u64, String> {
    parse(text, 1 << 10)
}

/// A size in which a bare number is bytes.
pub fn bytes(text: &str) -> Result<u64, String> {
    parse(text, 1)
}

/// `bare` is the unit of a number that has none.
fn parse(text: &str, bare: u64) -> Result<u64, String> {
    match Config::new().with_binary().with_default_factor(bare).parse_size(text.trim()) {
        Ok(size) if i64::try_from(size).is_ok() => Ok(size),
        Ok(_) | Err(Error::PosOverflow) => Err(format!("{text} is too large")),
        Err(_) => Err(format!("{text:?} is not a size; try 64M, 1g or 1.5GiB")),
    }
}

#[test]
fn sizes_are_powers_of_1024_and_bare_numbers_are_kib() {
    let good = [
        ("64M", 64 << 20),
        ("1g", 1 << 30),
        ("1.5GiB", 3 << 29),
        ("2GB", 2 << 30),
        ("4096", 4 << 20),
        (" 1 T ", 1 << 40),
        ("512b", 512),
        ("0", 0),
    ];
    for (text, expected) in good {
        assert_eq!(size(text), Ok(expected), "{text}");
    }
    for bad in ["", "M", "-1G", "1.2.3M", "1,5G", "12X", "1é"] {
        assert!(size(bad).unwrap_err().contains("is not a size"), "{bad}");
    }
    assert_eq!(size("99999999999P"), Err("99999999999P is too large".into()));
    assert_eq!(bytes("1048576"), Ok(1 << 20));
}
