//! The two copies of a LUKS2 header: 4 KiB of fields, and then JSON that describes the keyslots and the data.
//!
//! Numbers are big-endian in the fields. In the JSON, those of 64 bits are strings.

use std::fmt::Display;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zerocopy::big_endian::{U16, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::device::{BlockDevice, check_range};

pub const CIPHER: &str = "aes-xts-plain64";
/// Where the data starts in the images that we make. There is room for eight keyslots before it.
pub const DATA_OFFSET: u64 = 2 << 20;
/// The magic of the first copy and of the second.
const MAGICS: [[u8; 6]; 2] = [*b"LUKS\xba\xbe", *b"SKUL\xba\xbe"];
/// The sizes that a copy can have are these times a power of two. The second copy follows the first.
const SMALLEST: u64 = 16 << 10;
const LARGEST: u64 = 4 << 20;
/// The specification's limit on the room for keyslots.
const MAX_KEYSLOTS_SIZE: u64 = 128 << 20;
/// The subsystem of a packed image, by which that is known without its key.
const PACKED: &[u8] = b"sixfs-packed";

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Fields {
    magic: [u8; 6],
    version: U16,
    size: U64,
    sequence: U64,
    label: [u8; 48],
    checksum_algorithm: [u8; 32],
    salt: [u8; 64],
    uuid: [u8; 40],
    subsystem: [u8; 48],
    offset: U64,
    reserved: [u8; 184],
    checksum: [u8; 64],
    padding: [u8; 3584],
}

/// The newer of the sound copies.
pub struct Header {
    fields: Box<Fields>,
    /// It is kept whole, so that what we do not know is written back.
    pub json: Value,
    /// Whether the other copy is damaged.
    pub is_alone: bool,
}

/// Where the data is, and how it is encrypted.
pub struct Segment {
    pub name: String,
    pub offset: u64,
    /// `None` if it reaches to the end of the file.
    pub size: Option<u64>,
    pub iv_tweak: u64,
    pub sector: usize,
}

pub fn damaged(fault: impl Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("its LUKS2 header is damaged: {fault}"))
}

pub fn unsupported(what: impl Display) -> io::Error {
    io::Error::new(
        ErrorKind::Unsupported,
        format!("it is encrypted with {what}, which sixfs does not support"),
    )
}

/// Refuses a `found` name unless it is the `known` one.
pub fn expect_name(what: &str, found: &str, known: &str) -> io::Result<()> {
    if found == known { Ok(()) } else { Err(unsupported(format_args!("the {what} {found:?}"))) }
}

pub fn parse<T: DeserializeOwned>(json: &Value) -> io::Result<T> {
    T::deserialize(json).map_err(damaged)
}

/// Reads a number that is written as a string. No file is longer than 63 bits can say.
pub fn decimal<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let number = String::deserialize(input)?.parse().ok().filter(|&number| number < 1 << 62);
    number.ok_or(serde::de::Error::custom("a size or an offset is invalid"))
}

/// A header may name any place, but a device is asked only for what it has.
pub fn read_within(file: &dyn BlockDevice, at: u64, bytes: &mut [u8]) -> io::Result<()> {
    check_range(at, bytes.len() as u64, file.size())?;
    file.read_at(at, &mut [IoSliceMut::new(bytes)])
}

fn text_of(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Takes a whole copy, whose checksum must be zeros.
fn checksum_of(copy: &[u8]) -> [u8; 64] {
    let mut checksum = [0; 64];
    checksum[..32].copy_from_slice(&Sha256::digest(copy));
    checksum
}

/// Where the second copy may be.
fn second_places() -> impl Iterator<Item = u64> {
    (SMALLEST.ilog2()..=LARGEST.ilog2()).map(|bits| 1 << bits)
}

impl Header {
    /// A header without keyslots.
    pub fn new(is_packed: bool) -> Self {
        let mut fields = Box::new(Fields::new_zeroed());
        fields.version = 2.into();
        fields.size = SMALLEST.into();
        fields.checksum_algorithm[..6].copy_from_slice(b"sha256");
        uuid::Uuid::new_v4().hyphenated().encode_lower(&mut fields.uuid);
        if is_packed {
            fields.subsystem[..PACKED.len()].copy_from_slice(PACKED);
        }
        let json = json!({
            "keyslots": {},
            "tokens": {},
            "segments": {"0": {
                "type": "crypt",
                "offset": DATA_OFFSET.to_string(),
                "size": "dynamic",
                "iv_tweak": "0",
                "encryption": CIPHER,
                "sector_size": 4096,
            }},
            "digests": {},
            "config": {
                "json_size": (SMALLEST - size_of::<Fields>() as u64).to_string(),
                "keyslots_size": (DATA_OFFSET - 2 * SMALLEST).to_string(),
            },
        });
        Self { fields, json, is_alone: false }
    }

    /// Returns `None` if `file` shows no trace of a header.
    pub fn read(file: &dyn BlockDevice) -> io::Result<Option<Self>> {
        let first = Self::read_copy(file, 0);
        let mut places = Vec::from_iter(second_places());
        if let Ok(Some(first)) = &first {
            places = vec![first.fields.size.get()];
        }
        let second = places.into_iter().find_map(|at| Self::read_copy(file, at).ok().flatten());
        match (first, second) {
            (Ok(Some(first)), Some(second)) => {
                let newer =
                    if first.fields.sequence >= second.fields.sequence { first } else { second };
                Ok(Some(Self { is_alone: false, ..newer }))
            }
            (_, Some(second)) => Ok(Some(second)),
            (first, None) => first,
        }
    }

    /// Whether `file` has the magic of either copy, whatever has become of the rest.
    pub fn has_magic(file: &dyn BlockDevice) -> bool {
        second_places().chain([0]).any(|at| Self::read_fields(file, at).is_some())
    }

    fn read_fields(file: &dyn BlockDevice, at: u64) -> Option<Box<Fields>> {
        let mut fields = Box::new(Fields::new_zeroed());
        // What cannot be read here may be a plain image that has lost its start.
        read_within(file, at, fields.as_mut_bytes()).ok()?;
        (fields.magic == MAGICS[usize::from(at > 0)]).then_some(fields)
    }

    fn read_copy(file: &dyn BlockDevice, at: u64) -> io::Result<Option<Self>> {
        let Some(mut fields) = Self::read_fields(file, at) else { return Ok(None) };
        if fields.version != 2 {
            return Err(unsupported(format_args!("LUKS{}", fields.version)));
        }
        let size = fields.size.get();
        if !(SMALLEST..=LARGEST).contains(&size)
            || !size.is_power_of_two()
            || fields.offset != at
            || ![0, size].contains(&at)
        {
            return Err(damaged("its size or its place is wrong"));
        }
        expect_name(
            "header checksum",
            &String::from_utf8_lossy(text_of(&fields.checksum_algorithm)),
            "sha256",
        )?;
        let checksum = std::mem::replace(&mut fields.checksum, [0; 64]);
        let mut copy = fields.as_bytes().to_vec();
        copy.resize(size as usize, 0);
        let area = size_of::<Fields>()..;
        read_within(file, at + area.start as u64, &mut copy[area.clone()]).map_err(damaged)?;
        if checksum_of(&copy) != checksum {
            return Err(damaged("it fails its checksum"));
        }
        let text = str::from_utf8(text_of(&copy[area]))
            .map_err(|_| unsupported("a header whose text is not UTF-8"))?;
        Ok(Some(Self {
            fields,
            json: serde_json::from_str(text).map_err(damaged)?,
            is_alone: true,
        }))
    }

    /// Writes both copies durably, as a newer version. The one that it was read from goes last, so that one
    /// is always whole.
    pub fn write(&mut self, file: &dyn BlockDevice) -> io::Result<()> {
        let (size, last) = (self.fields.size.get(), self.fields.offset.get());
        self.fields.sequence = self
            .fields
            .sequence
            .get()
            .checked_add(1)
            .ok_or(damaged("its sequence is used up"))?
            .into();
        for at in [size - last, last] {
            let mut fields = Fields {
                magic: MAGICS[usize::from(at > 0)],
                offset: at.into(),
                ..(*self.fields).clone()
            };
            getrandom::fill(&mut fields.salt)?;
            let mut copy = [fields.as_bytes(), self.json.to_string().as_bytes()].concat();
            if copy.len() >= size as usize {
                return Err(io::Error::other("its LUKS2 header is full"));
            }
            copy.resize(size as usize, 0);
            fields.checksum = checksum_of(&copy);
            copy[..size_of::<Fields>()].copy_from_slice(fields.as_bytes());
            file.write_at(at, &[IoSlice::new(&copy)])?;
            file.flush()?;
        }
        Ok(())
    }

    pub fn is_packed(&self) -> bool {
        text_of(&self.fields.subsystem) == PACKED
    }

    /// The bytes of the file that keyslots may take.
    pub fn room_for_keyslots(&self) -> io::Result<Range<u64>> {
        #[derive(Deserialize)]
        struct Config {
            #[serde(deserialize_with = "decimal")]
            keyslots_size: u64,
        }
        let Config { keyslots_size } = parse(&self.json["config"])?;
        if keyslots_size > MAX_KEYSLOTS_SIZE {
            return Err(damaged("its keyslots take too much room"));
        }
        let start = 2 * self.fields.size.get();
        Ok(start..start + keyslots_size)
    }

    /// Refuses all but one segment in our cipher.
    pub fn segment(&self) -> io::Result<Segment> {
        #[derive(Deserialize)]
        struct Crypt {
            #[serde(deserialize_with = "decimal")]
            offset: u64,
            size: String,
            iv_tweak: String,
            encryption: String,
            sector_size: usize,
        }
        if let Some(feature) = self.json["config"]["requirements"]["mandatory"].get(0) {
            return Err(unsupported(format_args!("the feature {feature}")));
        }
        let segments = Vec::from_iter(self.json["segments"].as_object().into_iter().flatten());
        let [(name, segment)] = segments[..] else {
            return Err(unsupported(format_args!("{} segments", segments.len())));
        };
        expect_name("segment type", segment["type"].as_str().unwrap_or_default(), "crypt")?;
        if let Some(integrity) = segment.get("integrity") {
            return Err(unsupported(format_args!(
                "the integrity protection {}",
                integrity["type"]
            )));
        }
        let Crypt { offset, size, iv_tweak, encryption, sector_size } = parse(segment)?;
        expect_name("cipher", &encryption, CIPHER)?;
        if ![512, 1024, 2048, 4096].contains(&sector_size) {
            return Err(unsupported(format_args!("sectors of {sector_size} bytes")));
        }
        if offset < self.room_for_keyslots()?.end {
            return Err(unsupported("a detached header"));
        }
        let size = (size != "dynamic").then(|| size.parse()).transpose().map_err(damaged)?;
        Ok(Segment {
            name: name.clone(),
            offset,
            size,
            iv_tweak: iv_tweak.parse().map_err(damaged)?,
            sector: sector_size,
        })
    }
}
