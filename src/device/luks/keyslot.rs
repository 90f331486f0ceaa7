//! Keyslots: each keeps the volume key, under a key that is derived from one passphrase.
//!
//! The volume key is spread over many stripes, all of which are needed to get it back. So a keyslot that has
//! been overwritten is gone, even if its disk has kept a part.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;

use serde::Deserialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::header::{
    CIPHER, Header, damaged, decimal, expect_name, parse, read_within, unsupported,
};
use super::kdf::{self, Hash, MAX_WORK};
use super::xts::{KEY, Key, UNIT, Xts, blank_key};
use crate::device::BlockDevice;

const STRIPES: usize = 4000;
/// The bytes that a keyslot takes in the file.
const AREA: u64 = (STRIPES * KEY).next_multiple_of(4096) as u64;
/// The specification's limit.
const MAX_KEYSLOTS: usize = 32;

/// A volume key, and the name of the keyslot that it has come from.
#[derive(Clone)]
pub struct Unlocked {
    pub key: Key,
    pub slot: String,
}

/// What all the stripes but the last amount to. The last is the volume key, masked with this.
fn mask_of(stripes: &[u8], hash: Hash) -> Key {
    let mut mask = blank_key();
    for stripe in stripes.chunks(KEY).take(STRIPES - 1) {
        xor(&mut mask[..], stripe);
        for (number, part) in (0u32..).zip(mask.chunks_mut(hash.size())) {
            hash.rehash(&number.to_be_bytes(), part);
        }
    }
    mask
}

fn xor(bytes: &mut [u8], other: &[u8]) {
    bytes.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other);
}

impl Header {
    /// The digest by which the data's key is known.
    fn digest(&self) -> io::Result<&Value> {
        let segment = Value::from(self.segment()?.name);
        let is_of_data = |digest: &&Value| {
            digest["segments"].as_array().is_some_and(|names| names.contains(&segment))
        };
        let found =
            self.json["digests"].as_object().and_then(|digests| digests.values().find(is_of_data));
        found.ok_or(damaged("its data has no digest"))
    }

    pub fn has_key(&self, key: &Key) -> io::Result<bool> {
        self.matches_digest(key, &mut { MAX_WORK })
    }

    fn matches_digest(&self, key: &Key, work: &mut u64) -> io::Result<bool> {
        let digest = self.digest()?;
        expect_name("digest type", digest["type"].as_str().unwrap_or_default(), "pbkdf2")?;
        let expected = kdf::decode(&digest["digest"])?;
        if !(20..=64).contains(&expected.len()) {
            return Err(damaged("its digest has a wrong length"));
        }
        let mut found = vec![0; expected.len()];
        kdf::derive(digest, &key[..], &mut found, work)?;
        Ok(found == expected)
    }

    /// Tries `passphrase` on each keyslot. If none opens, one that could not be tried is the error.
    pub fn unlock(&self, file: &dyn BlockDevice, passphrase: &[u8]) -> io::Result<Unlocked> {
        let mut slots: Vec<String> = parse(&self.digest()?["keyslots"])?;
        let priority =
            |slot: &String| self.json["keyslots"][slot]["priority"].as_u64().unwrap_or(1);
        slots.retain(|slot| priority(slot) > 0);
        slots.sort_by_key(|slot| std::cmp::Reverse(priority(slot)));
        let mut work = MAX_WORK;
        let why = match slots[..] {
            [] => "its keyslots have all been erased, or are marked to be ignored",
            _ => "the passphrase or the key file is wrong",
        };
        let mut error = io::Error::new(ErrorKind::PermissionDenied, why);
        for slot in slots.into_iter().take(MAX_KEYSLOTS) {
            match self.open_slot(file, &self.json["keyslots"][&slot], passphrase, &mut work) {
                Ok(key) if self.matches_digest(&key, &mut work)? => {
                    return Ok(Unlocked { key, slot });
                }
                Ok(_) => {}
                Err(fault) => error = fault,
            }
        }
        Err(error)
    }

    /// Gives what `slot` holds under this passphrase, which is noise if that is wrong.
    fn open_slot(
        &self,
        file: &dyn BlockDevice,
        slot: &Value,
        passphrase: &[u8],
        work: &mut u64,
    ) -> io::Result<Key> {
        let name = |pointer| slot.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        expect_name("keyslot type", name("/type"), "luks2")?;
        expect_name("keyslot area", name("/area/type"), "raw")?;
        expect_name("keyslot cipher", name("/area/encryption"), CIPHER)?;
        expect_name("splitter", name("/af/type"), "luks1")?;
        for size in [&slot["key_size"], &slot["area"]["key_size"]] {
            if size != KEY {
                return Err(unsupported(format_args!(
                    "a key of {} bits",
                    8 * u32::from(parse::<u16>(size)?)
                )));
            }
        }
        let (area, hash) = (self.area_of(slot)?, Hash::named(&slot["af"]["hash"])?);
        let mut stripes = Zeroizing::new(vec![0; STRIPES * KEY]);
        if slot["af"]["stripes"] != STRIPES || area.end - area.start < stripes.len() as u64 {
            return Err(damaged("a keyslot has a wrong size"));
        }
        read_within(file, area.start, &mut stripes)?;
        let mut derived = blank_key();
        kdf::derive(&slot["kdf"], passphrase, &mut derived[..], work)?;
        Xts::new(&derived, UNIT).decrypt(&mut stripes, 0);
        let mut key = mask_of(&stripes, hash);
        xor(&mut key[..], &stripes[(STRIPES - 1) * KEY..]);
        Ok(key)
    }

    fn area_of(&self, slot: &Value) -> io::Result<Range<u64>> {
        #[derive(Deserialize)]
        struct Area {
            #[serde(deserialize_with = "decimal")]
            offset: u64,
            #[serde(deserialize_with = "decimal")]
            size: u64,
        }
        let (Area { offset, size }, room) = (parse(&slot["area"])?, self.room_for_keyslots()?);
        if offset < room.start || offset + size > room.end {
            return Err(damaged("a keyslot lies outside its room"));
        }
        Ok(offset..offset + size)
    }

    /// The parts of the room for keyslots that none has.
    fn free_areas(&self) -> io::Result<Vec<Range<u64>>> {
        let mut free = rangemap::RangeSet::new();
        free.extend(Some(self.room_for_keyslots()?).filter(|room| !room.is_empty()));
        for slot in self.json["keyslots"].as_object().into_iter().flat_map(|slots| slots.values()) {
            Some(self.area_of(slot)?)
                .filter(|area| !area.is_empty())
                .into_iter()
                .for_each(|area| free.remove(area));
        }
        Ok(free.into_iter().collect())
    }

    /// Gives a new header its first keyslot, and the digest of `key`.
    pub fn start(&mut self, file: &dyn BlockDevice, key: Key, passphrase: &[u8]) -> io::Result<()> {
        let mut digest = kdf::for_digest()?;
        let mut bytes = [0; 32];
        kdf::derive(&digest, &key[..], &mut bytes, &mut { MAX_WORK })?;
        digest["digest"] = kdf::encode(&bytes).into();
        (digest["keyslots"], digest["segments"]) = (json!(["0"]), json!(["0"]));
        self.json["digests"]["0"] = digest;
        self.put_slot(file, &Unlocked { key, slot: "0".into() }, passphrase)
    }

    /// Gives the keyslot that has been unlocked a new passphrase. At any moment the old one or the new one
    /// works: the new keyslot is written beside the old, which is wiped when neither header names it.
    pub fn change_passphrase(
        &mut self,
        file: &dyn BlockDevice,
        unlocked: &Unlocked,
        passphrase: &[u8],
    ) -> io::Result<()> {
        self.put_slot(file, unlocked, passphrase)?;
        self.wipe_free_areas(file).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!(
                    "the new passphrase is in force, but the old keyslot cannot be wiped: {error}"
                ),
            )
        })
    }

    /// This also covers what an earlier change has left, if that was cut off. Holes stay, and so need no room.
    fn wipe_free_areas(&self, file: &dyn BlockDevice) -> io::Result<()> {
        let mut page = [0; 4096];
        for area in self.free_areas()? {
            for at in area.clone().step_by(page.len()) {
                let page = &mut page[..(area.end - at).min(4096) as usize];
                read_within(file, at, page)?;
                if page.iter().any(|&byte| byte != 0) {
                    page.fill(0);
                    file.write_at(at, &[IoSlice::new(page)])?;
                }
            }
        }
        file.flush()
    }

    fn put_slot(
        &mut self,
        file: &dyn BlockDevice,
        unlocked: &Unlocked,
        passphrase: &[u8],
    ) -> io::Result<()> {
        let place = |free: Range<u64>| {
            Some(free.start.next_multiple_of(4096)).filter(|at| at + AREA <= free.end)
        };
        let at = self
            .free_areas()?
            .into_iter()
            .find_map(place)
            .ok_or(io::Error::other("its header has no room for a second keyslot"))?;
        let (kdf, mut derived) = (kdf::for_passphrase()?, blank_key());
        kdf::derive(&kdf, passphrase, &mut derived[..], &mut { MAX_WORK })?;

        let mut stripes = Zeroizing::new(vec![0; STRIPES * KEY]);
        getrandom::fill(&mut stripes)?;
        let mut last = mask_of(&stripes, Hash::Sha256);
        xor(&mut last[..], &unlocked.key[..]);
        stripes[(STRIPES - 1) * KEY..].copy_from_slice(&last[..]);
        Xts::new(&derived, UNIT).encrypt(&mut stripes, 0);
        file.write_at(at, &[IoSlice::new(&stripes)])?;
        file.flush()?;

        let slot = &mut self.json["keyslots"][&unlocked.slot];
        slot["type"] = "luks2".into();
        slot["key_size"] = KEY.into();
        slot["af"] = json!({"type": "luks1", "stripes": STRIPES, "hash": "sha256"});
        slot["area"] = json!({
            "type": "raw",
            "offset": at.to_string(),
            "size": AREA.to_string(),
            "encryption": CIPHER,
            "key_size": KEY,
        });
        slot["kdf"] = kdf;
        self.write(file).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("{error}; keep both passphrases, since either may be in force"),
            )
        })
    }
}
