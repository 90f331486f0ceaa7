//! The readers on input that has been mutated.

use std::io::Cursor;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::{Rules, Source, Tree, tar};
use crate::device::Memory;
use crate::fs::{self, Fs, Options};
use crate::fsck;
use crate::layout::{Checksums, Ino};
use crate::volume::stream::Stream;

fn options() -> Options {
    Options {
        cache: crate::cache::Config { io_threads: 0, ..fs::cache_of(1 << 20) },
        ..Options::default()
    }
}

/// Reads `bytes` as mkfs does. Whatever is accepted must fit its plan and make a sound image.
fn import(bytes: &[u8]) -> Result<Fs> {
    let rules = Rules::default();
    let mut tree = Tree::new(&rules, None);
    Source::recognise(Stream::new(Cursor::new(bytes.to_vec())), None)?.read(
        &mut tree,
        b"",
        Path::new(""),
    )?;
    let sb = tree.needs(super::Count::Exact)?.plan(None, 0, None, Checksums::On)?;
    let memory = Arc::new(Memory::new(sb.bytes()));
    let fs = fs::format(memory.clone(), sb, options()).unwrap();
    tree.fill(&fs, None, &|_| ()).unwrap();
    fs.close().unwrap();
    assert_eq!(
        fsck::repair(memory.clone(), options(), fsck::Damage::Refuse, &|_, _| ()).unwrap().findings,
        []
    );
    Ok(Fs::open(memory, Options { read_only: true, ..options() })?)
}

fn export(fs: &Fs) -> Vec<u8> {
    let mut bytes = Vec::new();
    tar::export(fs, fs.stat(Ino::ROOT).unwrap(), b".", &mut bytes).unwrap();
    bytes
}

/// An export with every kind of member.
static ARCHIVE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    // Linux gives a symlink all permissions, and so does an import.
    export(&import(&export(&crate::tests::zoo())).unwrap())
});

/// A V6 disk with a directory, a small file with two names, a large file and a device.
static V6: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut words = vec![0u16; 20 * 256];
    let mut poke = |at: usize, values: &[u16]| words[at..][..values.len()].copy_from_slice(values);
    poke(256, &[1, 20]);
    let inodes: [&[u16]; 5] = [
        &[0o140755, 0, 0, 48, 3],
        &[0o100644, 0, 0, 600, 5, 6],
        &[0o140755, 0, 0, 32, 4],
        &[0o110644, 0, 14 << 8, 514, 7, 0, 0, 0, 0, 0, 0, 9],
        &[0o120644, 0, 0, 0, 0x0102],
    ];
    for (n, inode) in inodes.into_iter().enumerate() {
        poke(512 + 16 * n, inode);
    }
    for (at, ino) in [(768, 2), (776, 3), (784, 4), (1024, 2), (1032, 5)] {
        poke(at, &[ino, 0x60 + ino]);
    }
    for (at, word) in [(7 * 256, 8), (9 * 256, 10), (10 * 256 + 1, 11), (5 * 256, 0x6968)] {
        poke(at, &[word]);
    }
    words.into_iter().flat_map(u16::to_le_bytes).collect()
});

#[test]
fn the_samples_are_read_whole_and_an_export_is_refused_wherever_it_is_cut() {
    assert_eq!(ARCHIVE.len(), export(&crate::tests::zoo()).len());
    assert!(export(&import(&ARCHIVE).unwrap()) == *ARCHIVE);
    assert_eq!(import(&V6).unwrap().namei(b"c/b", crate::fs::LastLink::Keep).unwrap().links, 2);
    for len in (0..ARCHIVE.len() - 512).step_by(256) {
        let error = format!("{:#}", import(&ARCHIVE[..len]).err().expect("a cut was accepted"));
        let complaint = if len < 512 { "not a directory, a tar archive" } else { "truncated" };
        assert!(error.contains(complaint), "{len}: {error}");
    }
}

/// Gives each record that has tar's magic the checksum of its content.
fn reseal(bytes: &mut [u8]) {
    for header in bytes.chunks_exact_mut(512).filter(|record| record[257..].starts_with(b"ustar")) {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: std::env::var("PROPTEST_CASES").map_or(1000, |cases| cases.parse().unwrap()),
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn mutated_archives_are_refused_or_make_sound_images(changes in prop::collection::vec((
        any::<Index>(),
        prop_oneof![0..160usize, Just(156), 0..512usize],
        prop_oneof![any::<u8>(), prop::sample::select(&b"0123456789./\n =,\0LKxgSDAV\x80\xff"[..])],
    ), 1..6)) {
        let mut bytes = ARCHIVE.clone();
        for (record, at, byte) in changes {
            bytes[record.index(ARCHIVE.len() / 512) * 512 + at] = byte;
        }
        reseal(&mut bytes);
        drop(import(&bytes));
    }

    #[test]
    fn mutated_v6_disks_are_refused_or_make_sound_images(changes in prop::collection::vec((
        prop_oneof![512..520usize, 1024..1184usize, 1536..1584usize, 2048..2080usize, 0..6144usize],
        prop_oneof![any::<u8>(), 0..20u8],
    ), 1..6)) {
        let mut bytes = V6.clone();
        for (at, byte) in changes {
            bytes[at] = byte;
        }
        if let Ok(Source::V6(disk)) = Source::recognise(Stream::new(Cursor::new(bytes.clone())), None) {
            drop(disk.summary());
        }
        drop(import(&bytes));
    }
}
