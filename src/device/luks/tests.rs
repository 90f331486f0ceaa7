use std::io::{self, IoSlice, IoSliceMut, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aes::Aes256;
use aes::cipher::KeyInit;
use serde_json::{Value, json};
use xts_mode::{Xts128, get_tweak_default};

use super::xts::{Xts, blank_key};
use super::{Encrypted, Fresh, Header};
use crate::device::{BlockDevice, Device, Memory, reader};

fn content(device: Device) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader(device).read_to_end(&mut bytes).unwrap();
    bytes
}

fn holding(bytes: &[u8]) -> Device {
    let memory = Memory::new(bytes.len() as u64);
    memory.write_at(0, &[IoSlice::new(bytes)]).unwrap();
    Arc::new(memory)
}

/// A file with the passphrase `old`, and the device in it.
fn locked() -> (Device, Device) {
    let file: Device = Arc::new(Memory::new(Fresh::SIZE + (64 << 10)));
    (file.clone(), Fresh::new(b"old", false).unwrap().put_on(file).unwrap())
}

fn opens_with(file: &Device, passphrase: &[u8]) -> bool {
    Header::read(file).unwrap().unwrap().unlock(file, passphrase).is_ok()
}

#[test]
fn the_cipher_gives_vector_10_of_ieee_1619() {
    let hex = |text| *blake3::Hash::from_hex(text).unwrap().as_bytes();
    let mut key = blank_key();
    key[..32]
        .copy_from_slice(&hex("2718281828459045235360287471352662497757247093699959574966967627"));
    key[32..]
        .copy_from_slice(&hex("3141592653589793238462643383279502884197169399375105820974944592"));
    let mut sector = Vec::from_iter((0..512).map(|byte| byte as u8));
    Xts::new(&key, 512).encrypt(&mut sector, 0xff);
    assert_eq!(
        sector[..32],
        hex("1c3b3a102f770386e4836c99e370cf9bea00803f5e482357a4ae12d414a3e63b")
    );
    assert_eq!(sector[496..], 0xc4f36ffda9fcea70b9c6e693e148c151u128.to_be_bytes());
}

#[test]
fn the_cipher_agrees_with_another_implementation() {
    let mut rng = fastrand::Rng::with_seed(1);
    for sector in [512, 1024, 4096].repeat(10) {
        let (mut key, mut plain, iv) =
            (blank_key(), vec![0; sector * rng.usize(1..20)], rng.u64(..));
        rng.fill(&mut key[..]);
        rng.fill(&mut plain);
        let other = Xts128::new(
            Aes256::new_from_slice(&key[..32]).unwrap(),
            Aes256::new_from_slice(&key[32..]).unwrap(),
        );
        let (mut ours, mut theirs) = (plain.clone(), plain.clone());
        other.encrypt_area(&mut theirs, sector, 0, |number| {
            get_tweak_default(u128::from(iv) + number * sector as u128 / 512)
        });
        Xts::new(&key, sector).encrypt(&mut ours, iv);
        assert!(ours == theirs);
        Xts::new(&key, sector).decrypt(&mut ours, iv);
        assert!(ours == plain);
    }
}

#[test]
fn a_torn_write_leaves_each_unit_old_or_new_and_any_bytes_can_be_read() {
    let (file, device) = locked();
    device.write_at(0, &[IoSlice::new(&[1; 4096])]).unwrap();
    let before = content(file.clone());
    device.write_at(0, &[IoSlice::new(&[2; 4096]), IoSlice::new(&[2; 4096])]).unwrap();
    for unit in [1, 9] {
        let at = Fresh::SIZE as usize + unit * 512;
        file.write_at(at as u64, &[IoSlice::new(&before[at..at + 512])]).unwrap();
    }
    let mut expected = [2; 8192];
    expected[512..1024].fill(1);
    expected[4608..5120].fill(0);
    let mut found = [9; 8000];
    let (first, second) = found.split_at_mut(77);
    device.read_at(100, &mut [IoSliceMut::new(first), IoSliceMut::new(second)]).unwrap();
    assert!(found == expected[100..8100]);
}

/// It takes so many bytes, and then fails.
struct Cut(Device, AtomicUsize);

impl BlockDevice for Cut {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, parts: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.0.read_at(offset, parts)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let len = parts[0].len().min(self.1.load(Relaxed));
        self.1.fetch_sub(len, Relaxed);
        self.0.write_at(offset, &[IoSlice::new(&parts[0][..len])])?;
        if len < parts[0].len() { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_change_of_passphrase_that_is_cut_leaves_one_working_even_if_a_header_was_damaged() {
    let original = content(locked().0);
    let cuts =
        [0, 1000].into_iter().chain((256_000..290_000).step_by(2560)).chain([400_000, usize::MAX]);
    for (cut, damaged) in cuts.flat_map(|cut| [None, Some(5000), Some(21000)].map(|at| (cut, at))) {
        let file = holding(&original);
        if let Some(at) = damaged {
            file.write_at(at, &[IoSlice::new(b"damage")]).unwrap();
        }
        let mut header = Header::read(&file).unwrap().unwrap();
        let unlocked = header.unlock(&file, b"old").unwrap();
        let is_done =
            header.change_passphrase(&Cut(file.clone(), cut.into()), &unlocked, b"new").is_ok();
        assert!(opens_with(&file, b"old") != opens_with(&file, b"new"), "{cut} {damaged:?}");
        if is_done {
            // Even the old header no longer helps.
            file.write_at(0, &[IoSlice::new(&original[..32 << 10])]).unwrap();
            assert!(!opens_with(&file, b"old"));
        }
    }
}

fn pointers(json: &Value, here: String, all: &mut Vec<String>) {
    for (key, child) in json.as_object().into_iter().flatten() {
        pointers(child, format!("{here}/{key}"), all);
    }
    all.push(here);
}

#[test]
fn mutated_headers_give_the_right_key_or_an_error() {
    let original = content(locked().0);
    let read = |file: &Device| Header::read(file).ok().flatten();
    let file = holding(&original);
    let key = read(&file).unwrap().unlock(&file, b"old").unwrap().key;
    let try_out = |file: Device| {
        let Some(mut header) = read(&file) else { return 0 };
        let Ok(unlocked) = header.unlock(&file, b"old") else { return 0 };
        assert!(unlocked.key == key);
        let device = Encrypted::open(file.clone(), &header, &key).unwrap();
        let _ = device.read_at(device.size() / 2, &mut [IoSliceMut::new(&mut [0; 100])]);
        let _ = header.change_passphrase(&file, &unlocked, b"new");
        1
    };
    let odd = json!([
        null, 0, 1, -1, 4294967295u32, 1e30, "", "0", "4611686018427387903", "18446744073709551615",
        "AA==", [], ["0", "0"], [7], {}, {"0": 1}
    ]);
    let mut places = Vec::new();
    pointers(&read(&file).unwrap().json, String::new(), &mut places);
    let mut opened = 0;
    for (place, value) in places
        .iter()
        .flat_map(|place| odd.as_array().unwrap().iter().map(move |value| (place, value)))
    {
        let file = holding(&original);
        let mut header = read(&file).unwrap();
        *header.json.pointer_mut(place).unwrap() = value.clone();
        header.write(&file).unwrap();
        opened += try_out(file);
    }
    assert!((20..places.len() * 4).contains(&opened), "{opened}");

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let file = holding(
            &original
                [..if rng.u8(..10) == 0 { rng.usize(1..original.len()) } else { original.len() }],
        );
        for copy in [0, 16 << 10] {
            let _ = file.write_at(copy + rng.u64(..512), &[IoSlice::new(&[rng.u8(..)])]);
        }
        try_out(file);
    }
}
