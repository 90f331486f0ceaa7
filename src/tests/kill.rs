//! Kills: the device keeps all that it was given, and every operation that has returned must be there.

use std::sync::Arc;

use nix::errno::Errno;

use super::model::Model;
use super::op::Op;
use super::power_cut::{History, cuts};
use super::sequence::{growing, in_parallel, start_with};
use super::{
    BOTH, MIB, content, copy, error_of, faults, finish, get_block, image, image_with, make,
    make_file, mount, options, pattern, put_block, read_only, spoil, tiny,
};
use crate::device::faulty::{self, Faulty, Record};
use crate::device::{BlockDevice, Memory};
use crate::fs::{Fs, New, Options};
use crate::layout::tail::{Change, Note, Page};
use crate::layout::{self, BLOCK, BLOCK64, Checksums, FileType, Ino, Superblock, TAIL};

const ROOT: Ino = Ino::ROOT;

/// Calls `visit` with the image after each of `records`, and in the middle of each long write, and with
/// the number of records that are complete.
fn kills<E>(
    base: &Memory,
    records: &[Record],
    mut visit: impl FnMut(Memory, usize) -> Result<(), E>,
) -> Result<(), E> {
    let image = copy(base);
    for (n, record) in records.iter().enumerate() {
        match record {
            Record::Flush => continue,
            Record::Grow { size } => image.lengthen(*size),
            Record::Write { offset, bytes } => {
                let (front, back) = bytes.split_at(bytes.len() / BLOCK / 2 * BLOCK);
                put_block(&image, (offset / BLOCK64) as u32, front);
                if !front.is_empty() {
                    visit(copy(&image), n)?;
                }
                put_block(&image, ((offset + front.len() as u64) / BLOCK64) as u32, back);
            }
        }
        visit(copy(&image), n + 1)?;
    }
    Ok(())
}

/// Runs random operations, and checks what a kill at each write would have left. One kill in 32 is
/// followed by power cuts during the recovery. Returns how many states it checked.
fn run(seed: u64, survives_kill: bool) -> Result<u64, String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let bytes = [MIB, 16 * MIB, 32 * MIB][rng.usize(..3)];
    let free = (bytes == MIB).then(|| rng.u32(..60));
    let mut base = start_with(BOTH[seed as usize % 2], bytes, free);
    if free.is_some() && rng.bool() {
        base = growing(&base);
    }
    let buffers = [16, 64, 256][rng.usize(..3)];
    let (fs, device) = mount(&base, Options { survives_kill, ..options(buffers) });
    if free.is_none() && rng.u8(..4) == 0 {
        device.set_host(u64::MAX);
        device.disable_reserving();
    }
    let mut history = History::new(Model::of(&fs).unwrap());
    let mut returns = Vec::new();
    for _ in 0..rng.usize(20..80) {
        history.perform(&fs, &device, Op::random(&mut rng)).unwrap();
        returns.push((device.record_count(), history.len()));
        if rng.u8(..8) == 0 {
            // This is what a long tail leads to. Nobody finishes that commit before the next.
            fs.begin_own().hand_over_commit().unwrap();
        }
    }
    fs.close().unwrap();
    let after_kill = history.with_acknowledgements(&returns);

    let records = device.records();
    let mut count = 0;
    kills(&base, &records, |state, at| {
        count += after_kill.verify(&state, at, None)?;
        if rng.u8(..32) == 0 {
            let (fs, device) = mount(&state, tiny());
            fs.close().unwrap();
            let both = [&records[..at], &device.records()].concat();
            cuts(&base, &both, &mut rng, 3, |state, cut| {
                if cut > at {
                    count += history.verify(&state, at, None)?;
                }
                Ok::<_, String>(())
            })?;
        }
        Ok(())
    })
    .map_err(|fault: String| format!("seed {seed}: {fault}"))?;
    Ok(count)
}

fn random_sequences(seeds_from: u64, at_least: u64) {
    let job = |n, total| (total < at_least).then(|| run(seeds_from + n, true).unwrap());
    println!("{} kill states", in_parallel(job));
}

#[test]
fn random_sequences_survive_a_kill_at_each_write() {
    random_sequences(0, 10_000);
}

#[test]
#[ignore = "takes minutes: scripts/soak.sh runs it"]
fn soak() {
    random_sequences(1 << 32, 200_000);
}

#[test]
fn the_harness_notices_operations_that_have_no_note() {
    for seed in 0..2 {
        let fault = run(seed, false).unwrap_err();
        assert!(fault.contains("the content is none that is allowed"), "{fault}");
    }
}

/// The slots that are pages of a tail.
fn pages(memory: &Memory) -> Vec<u32> {
    let end = layout::body::<Superblock>(&get_block(memory, 1).0).log_end;
    (3..end).filter(|&slot| Page::of(&get_block(memory, slot).0).is_some()).collect()
}

fn read_file(memory: &Memory, name: &str) -> Option<Vec<u8>> {
    let fs = read_only(memory).unwrap();
    let ip = fs.find(ROOT, name.as_bytes()).unwrap()?;
    Some(content(&fs, ip.ino).unwrap())
}

/// An image whose writer has been killed with nothing committed.
fn killed() -> Memory {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), tiny());
    make_file(&fs, ROOT, "small", b"small");
    make_file(&fs, ROOT, "large", &pattern(1, 40 * BLOCK));
    assert_eq!(fs.commits(), 0);
    copy(&device.memory)
}

#[test]
fn a_small_write_costs_one_write_of_the_tail_and_stays_delayed() {
    let (fs, device) = mount(&image(64 * MIB, |_| ()), options(256));
    let file = make_file(&fs, ROOT, "f", b"first");
    let before = device.record_count();
    fs.write(file, 5, b", second").unwrap();
    let records = &device.records()[before..];
    let [Record::Write { offset, bytes }] = records else { panic!("{} requests", records.len()) };
    assert_eq!((pages(&device.memory).pop(), bytes.len()), (Some(*offset as u32 / 4096), BLOCK));
    assert_eq!(read_file(&device.memory, "f").unwrap(), b"first, second");
}

#[test]
fn a_reader_shows_the_tail_and_writes_nothing() {
    let device = Faulty::new(killed());
    let fs = Fs::open(device.clone(), Options { read_only: true, ..tiny() }).unwrap();
    assert_eq!(content(&fs, Ino(2)).unwrap(), b"small");
    assert_eq!(content(&fs, Ino(3)).unwrap(), pattern(1, 40 * BLOCK));
    drop(fs);
    assert_eq!(device.record_count(), 0);
}

#[test]
fn the_superblock_keeps_out_older_readers_until_a_clean_unmount() {
    let has_feature = |memory: &Memory| {
        layout::body::<Superblock>(&get_block(memory, 1).0).read_features & TAIL != 0
    };
    let (fs, device) = mount(&killed(), tiny());
    make_file(&fs, ROOT, "more", b"more");
    fs.trim(0..u64::MAX, 0).unwrap();
    fs.close().unwrap();
    let check = |state: Memory, _| {
        assert!(has_feature(&state) || pages(&state).is_empty() || read_only(&state)?.is_clean());
        Ok::<_, crate::error::Error>(())
    };
    cuts(&killed(), &device.records(), &mut fastrand::Rng::with_seed(0), 4, check).unwrap();
    assert!(has_feature(&killed()) && !has_feature(&device.memory));
}

#[test]
fn long_tails_commit_by_themselves_and_overwrites_go_home_before_the_checkpoint() {
    const SIZE: usize = 24 << 20;
    for checksums in BOTH {
        let (fs, device) = mount(&image_with(checksums, 2048 * MIB, |_| ()), options(4096));
        let file = make(&fs, ROOT, "f", FileType::File);
        for seed in [1, 2, 3] {
            let data = pattern(seed, SIZE);
            for (n, part) in (0..).zip(data.chunks(MIB as usize)) {
                fs.write(file, n * MIB, part).unwrap();
            }
            assert!(read_file(&device.memory, "f").unwrap() == data);
            if seed == 2 && checksums == Checksums::On {
                let home = fs.stat(file).unwrap().addr[0];
                assert!(fs.begin_own().log().contains(crate::cache::BlockNo::new(home).unwrap()));
                assert_eq!(get_block(&device.memory, home).0, data[..BLOCK]);
            }
        }
        assert!(fs.commits() >= 3);
        finish(fs, &device);
    }
}

#[test]
fn no_cut_spoils_overwrites_that_go_home_early() {
    const CHUNK: usize = 1 << 20;
    let base = image(512 * MIB, |fs| _ = make_file(fs, ROOT, "f", &pattern(1, 6 * CHUNK)));
    let (fs, device) = mount(&base, options(1024));
    for n in 0..20 {
        fs.write(Ino(2), n % 6 * MIB, &pattern(n, CHUNK)).unwrap();
    }
    fs.close().unwrap();
    let check = |state: Memory, _| content(&read_only(&state)?, Ino(2)).map(drop);
    cuts(&base, &device.records(), &mut fastrand::Rng::with_seed(0), 3, check).unwrap();
}

#[test]
fn an_operation_that_cannot_be_noted_fails_with_the_errno() {
    for errno in [Errno::EIO, Errno::ENOSPC] {
        let (fs, device) = mount(&killed(), tiny());
        make(&fs, ROOT, "first", FileType::File);
        device.fail(errno as i32, |op, _| op == faulty::Op::Write);
        assert_eq!(error_of(fs.write(Ino(2), 0, b"S")).errno(), errno);
        assert_eq!(error_of(fs.unlink(ROOT, b"large")).errno(), errno);
        device.mend();
        make_file(&fs, ROOT, "later", b"later");
        assert_eq!(read_file(&device.memory, "later").unwrap(), b"later");
        finish(fs, &device);
    }
}

#[test]
fn a_tail_that_cannot_be_read_is_an_error() {
    let device = Faulty::new(killed());
    device.lose(u64::from(pages(&device.memory)[0]) * BLOCK64);
    assert_eq!(error_of(Fs::open(Arc::clone(&device), tiny())).errno(), Errno::EIO);
}

#[test]
fn fsck_keeps_the_tail_when_it_mends_the_log() {
    let damaged = killed();
    spoil(&damaged, 2, |header| header[100] ^= 1);
    let (repaired, report) = super::repair(&damaged);
    assert!(report.is_harmless());
    assert_eq!(read_file(&repaired, "large").unwrap(), pattern(1, 40 * BLOCK));
}

#[test]
fn a_note_that_makes_no_sense_ends_the_tail() {
    use zerocopy::IntoBytes;
    let sb = read_only(&killed()).unwrap().superblock();
    let sound = Change { home: 5000, at: 5000, kind: Change::DATA, offset: 0, value: 0 };
    let senseless = [
        Change { kind: 9, ..sound },
        Change { offset: 5000, ..sound },
        Change { value: 1, ..sound },
        Change { home: 1, at: 1, ..sound },
        Change { home: 2, at: 10, ..sound },
        Change { at: 3, ..sound },
        Change { at: 5001, ..sound },
        Change { home: u32::MAX, at: u32::MAX, ..sound },
    ];
    for change in senseless {
        let forged = killed();
        spoil(&forged, pages(&forged)[0], |block| {
            let page: &mut Page = layout::body_mut(block);
            let note = Note::of(&sb.uuid, &page.heading, 0, change.as_bytes());
            page.stream[..24].copy_from_slice(&[note.as_bytes(), change.as_bytes()].concat());
        });
        assert!(!super::read_only(&forged).unwrap().is_clean());
        assert_eq!((read_file(&forged, "small"), faults(&forged)), (None, Vec::new()));
    }
}

fn holds(memory: &Memory, secret: &[u8]) -> bool {
    let blocks = 0..(memory.size() / BLOCK64) as u32;
    blocks.into_iter().any(|n| get_block(memory, n).0.windows(secret.len()).any(|b| b == secret))
}

#[test]
fn what_was_overwritten_is_gone_after_an_unmount_and_what_was_deleted_after_a_trim() {
    for (checksums, is_killed) in [(BOTH[0], false), (BOTH[0], true), (BOTH[1], false)] {
        let base = image_with(checksums, 8 * MIB, |fs| _ = make_file(fs, ROOT, "a", b"FIRST"));
        let (mut fs, mut device) = mount(&base, tiny());
        let files = [Ino(2), make_file(&fs, ROOT, "b", b"SECOND")];
        for file in files {
            fs.sync().unwrap();
            fs.write(file, 0, &[0xff; BLOCK]).unwrap();
        }
        fs.sync().unwrap();
        fs.unlink(ROOT, b"a").unwrap();
        if is_killed {
            (fs, device) = mount(&copy(&device.memory), tiny());
        }
        fs.close().unwrap();
        assert!(!holds(&device.memory, b"FIRST") && !holds(&device.memory, b"SECOND"));

        let (fs, device) = mount(&device.memory, tiny());
        make_file(&fs, ROOT, "c", b"THIRD");
        fs.sync().unwrap();
        fs.unlink(ROOT, b"c").unwrap();
        assert!(holds(&device.memory, b"THIRD"));
        fs.trim(0..u64::MAX, 0).unwrap();
        assert!(!holds(&device.memory, b"THIRD"));
    }
}

#[test]
fn a_noted_block_whose_home_cannot_be_written_keeps_nobody_from_deleting_its_file() {
    let device = Faulty::new(killed());
    let home = u64::from(read_only(&device.memory).unwrap().stat(Ino(2)).unwrap().addr[0]);
    device.refuse_writes(home * BLOCK64..(home + 1) * BLOCK64);
    let fs = Fs::open(device.clone(), tiny()).unwrap();
    fs.recover().unwrap();
    assert_eq!(read_file(&device.memory, "small").unwrap(), b"small");
    fs.unlink(ROOT, b"small").unwrap();
    finish(fs, &device);
}

#[test]
fn a_full_host_that_cannot_reserve_room_refuses_a_small_write_and_keeps_every_deletion() {
    let base = image(64 * MIB, |fs| _ = make_file(fs, ROOT, "old", b"old"));
    let (fs, device) = mount(&base, tiny());
    device.set_host(2 * MIB);
    device.disable_reserving();
    let file = make(&fs, ROOT, "new", FileType::File);
    let written = (0..).take_while(|n| fs.write_all(file, n * 3000, &[1; 3000]).is_ok()).count();
    fs.unlink(ROOT, b"old").unwrap();
    assert!(
        written > 100
            && read_file(&device.memory, "new").unwrap().starts_with(&vec![1; written * 3000])
    );
    assert_eq!(read_file(&device.memory, "old"), None);
}

#[test]
fn small_files_that_have_filled_such_a_host_can_all_be_deleted_after_a_kill() {
    let (fs, device) = mount(&image(1024 * MIB, |_| ()), options(1024));
    device.set_host(8 * MIB);
    device.disable_reserving();
    let add = |n: &u32| {
        let new = New { mode: FileType::File.mode(0o644), ..New::default() };
        let file = fs.create(ROOT, Some(n.to_string().as_bytes()), &new);
        file.and_then(|ip| fs.write(ip.ino, 0, &[1; 3000])).is_ok()
    };
    assert!((0..).take_while(add).count() > 500);
    std::mem::forget(fs);
    let fs = Fs::open(device.clone(), options(1024)).unwrap();
    fs.recover().unwrap();
    for entry in fs.list(ROOT).unwrap() {
        fs.unlink(ROOT, &entry.name).unwrap();
    }
    finish(fs, &device);
}

#[test]
fn a_writer_clears_the_feature_that_a_kill_has_left_on_a_clean_image() {
    let clean = image(4 * MIB, |_| ());
    let features = |memory| layout::body::<Superblock>(&get_block(memory, 1).0).read_features;
    let marked = copy(&clean);
    super::forge(&marked, 1, |block| layout::body_mut::<Superblock>(block).read_features |= TAIL);
    let (repaired, _) = super::repair(&marked);
    assert_eq!(features(&repaired), features(&clean));
}
