//! Deriving a key from a passphrase, at a cost that a header cannot raise without bound.

use std::io::{self, ErrorKind};

use argon2::{Algorithm, Argon2, Params, Version};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

use super::header::{damaged, parse, unsupported};

/// The most memory that Argon2 may ask for, in KiB. cryptsetup has the same limit.
const MAX_MEMORY: u32 = 4 << 20;
/// The work that one passphrase may cost, over all keyslots. The unit is a KiB of a pass of Argon2, or a round
/// of PBKDF2, and takes under a microsecond.
pub const MAX_WORK: u64 = 128 << 20;

#[derive(Clone, Copy)]
pub enum Hash {
    Sha256,
    Sha512,
}

impl Hash {
    pub fn named(name: &Value) -> io::Result<Self> {
        match name.as_str() {
            Some("sha256") => Ok(Self::Sha256),
            Some("sha512") => Ok(Self::Sha512),
            _ => Err(unsupported(format_args!("the hash {name}"))),
        }
    }

    pub fn size(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }

    /// Replaces `bytes`, which are as long as a hash, by the hash of `prefix` and them.
    pub fn rehash(self, prefix: &[u8], bytes: &mut [u8]) {
        match self {
            Self::Sha256 => bytes
                .copy_from_slice(&Sha256::new_with_prefix(prefix).chain_update(&bytes).finalize()),
            Self::Sha512 => bytes
                .copy_from_slice(&Sha512::new_with_prefix(prefix).chain_update(&bytes).finalize()),
        }
    }
}

pub fn encode(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(bytes)
}

pub fn decode(text: &Value) -> io::Result<Vec<u8>> {
    BASE64_STANDARD.decode(parse::<String>(text)?).map_err(damaged)
}

fn salt() -> io::Result<String> {
    let mut salt = [0; 32];
    getrandom::fill(&mut salt)?;
    Ok(encode(&salt))
}

/// For a new keyslot. It takes about a second, and fits the memory of a small job.
pub fn for_passphrase() -> io::Result<Value> {
    // The unit tests make hundreds.
    let memory = if cfg!(test) { 32 } else { 256 << 10 };
    Ok(json!({"type": "argon2id", "time": 6, "memory": memory, "cpus": 4, "salt": salt()?}))
}

/// For the digest of a volume key. That is random, so more rounds than the least would add nothing.
pub fn for_digest() -> io::Result<Value> {
    Ok(json!({"type": "pbkdf2", "hash": "sha256", "iterations": 1000, "salt": salt()?}))
}

/// Fills `key` as `kdf` says, and takes the cost from the `work` that is left.
pub fn derive(kdf: &Value, secret: &[u8], key: &mut [u8], work: &mut u64) -> io::Result<()> {
    #[derive(Deserialize)]
    struct Costs {
        time: u32,
        memory: u32,
        cpus: u32,
    }
    let salt = decode(&kdf["salt"])?;
    let mut spend = |cost: u64| {
        *work = work
            .checked_sub(cost)
            .ok_or(unsupported("a key derivation that would take minutes"))?;
        Ok::<_, io::Error>(())
    };
    let algorithm = match kdf["type"].as_str() {
        Some("argon2id") => Algorithm::Argon2id,
        Some("argon2i") => Algorithm::Argon2i,
        Some("pbkdf2") => {
            let (hash, rounds): (_, u32) = (Hash::named(&kdf["hash"])?, parse(&kdf["iterations"])?);
            spend(u64::from(rounds) * key.len().div_ceil(hash.size()) as u64)?;
            match hash {
                Hash::Sha256 => pbkdf2::pbkdf2_hmac::<Sha256>(secret, &salt, rounds, key),
                Hash::Sha512 => pbkdf2::pbkdf2_hmac::<Sha512>(secret, &salt, rounds, key),
            }
            return Ok(());
        }
        _ => return Err(unsupported(format_args!("the key derivation {}", kdf["type"]))),
    };
    let Costs { time, memory, cpus } = parse(kdf)?;
    if memory > MAX_MEMORY || cpus > 1 << 10 {
        return Err(unsupported(format_args!("a key derivation in {memory} KiB and {cpus} lanes")));
    }
    spend(u64::from(time) * u64::from(memory))?;
    let params = Params::new(memory, time, cpus, Some(key.len())).map_err(damaged)?;
    // A mapping, unlike the heap, goes back to the system with all that was in it.
    let mut map = memmap2::MmapMut::map_anon(params.block_count() * size_of::<argon2::Block>())
        .map_err(|error| {
            io::Error::new(
                ErrorKind::OutOfMemory,
                format!(
                    "deriving its key takes {} MiB ({}); see ulimit -v",
                    memory.div_ceil(1024),
                    error.kind()
                ),
            )
        })?;
    let _ = map.advise(memmap2::Advice::HugePage);
    Argon2::new(algorithm, Version::V0x13, params)
        .hash_password_into_with_memory(secret, &salt, key, as_blocks(&mut map))
        .map_err(damaged)
}

#[allow(unsafe_code)]
fn as_blocks(pages: &mut [u8]) -> &mut [argon2::Block] {
    // SAFETY: a block is an array of integers, so any bytes are one.
    unsafe { pages.align_to_mut().1 }
}
