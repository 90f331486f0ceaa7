//! Sizes as people type them. Every unit is a power of 1024.

/// A size in which a bare number is KiB, as with mke2fs.
pub fn size(text: &str) -> Result<u64, String> {
    parse(text, 1 << 10)
}

/// A size in which a bare number is bytes.
pub fn bytes(text: &str) -> Result<u64, String> {
    parse(text, 1)
}

/// `bare` is the unit of a number that has none.
fn parse(text: &str, bare: u128) -> Result<u64, String> {
    let malformed = || format!("{text:?} is not a size; try 64M, 1g or 1.5GiB");
    let too_large = || format!("{text} is too large");
    let lower = text.trim().to_ascii_lowercase();
    let unit_start = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let (number, unit) = lower.split_at(unit_start);
    let scale = match unit.trim_start().as_bytes() {
        [] => bare,
        [b'b'] => 1,
        [prefix] | [prefix, b'b'] | [prefix, b'i', b'b'] => {
            let position =
                b"kmgtp".iter().position(|known| known == prefix).ok_or_else(malformed)?;
            1024 << (10 * position)
        }
        _ => return Err(malformed()),
    };
    // To stay exact, 1.5 is taken as 15 / 10, and the division comes last.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    let scaled = digits.checked_mul(scale).ok_or_else(too_large)?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(too_large)?;
    let size = i64::try_from(scaled / divisor).map_err(|_| too_large())?;
    Ok(size as u64)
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
    for bad in ["", "M", "-1G", "1.2.3M", "1,5G", "12X", "1e9", "1Gi", "1é"] {
        assert!(size(bad).unwrap_err().contains("is not a size"), "{bad}");
    }
    assert_eq!(size("99999999999P"), Err("99999999999P is too large".into()));
    assert_eq!(bytes("1048576"), Ok(1 << 20));
}
