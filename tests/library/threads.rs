//! One filesystem, shared between threads.

use std::io::{self, Read, Write};
use std::thread;

use sixfs::{File, Filesystem};

use crate::{assert_sound, in_memory};

#[test]
fn appends_from_many_threads_are_all_kept_whole() {
    let fs = in_memory();
    thread::scope(|threads| {
        for byte in 0..4 {
            let fs = &fs;
            threads.spawn(move || {
                let mut log = File::options().append(true).create(true).open(fs, "log").unwrap();
                for _ in 0..200 {
                    assert_eq!(log.write(&[byte; 1000]).unwrap(), 1000);
                }
            });
        }
    });
    let mut counts = [0; 4];
    for record in fs.read("log").unwrap().chunks(1000) {
        assert_eq!(record, [record[0]; 1000]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [200; 4]);
}

/// Does one thing to a few names that all threads use. Each file holds one byte value, many times.
fn churn(fs: &Filesystem, rng: &mut fastrand::Rng) -> io::Result<()> {
    let dir = format!("d{}", rng.u8(..2));
    let file = format!("{dir}/sub/f{}", rng.u8(..2));
    match rng.u8(..8) {
        0 | 1 => fs.create_dir_all(format!("{dir}/sub")),
        2 | 3 => {
            let mut new = File::options().write(true).create_new(true).open(fs, file)?;
            new.write_all(&[rng.u8(..); 9000])
        }
        4 => fs.rename(file, "d0/sub/f0"),
        5 => fs.remove_dir_all(dir),
        6 => fs.hard_link(file, "d1/sub/f1"),
        _ => {
            let mut open = File::open(fs, file)?;
            thread::yield_now();
            let mut bytes = Vec::new();
            open.read_to_end(&mut bytes).unwrap();
            assert!(bytes.len() <= 9000 && bytes.iter().all(|&byte| byte == bytes[0]));
            Ok(())
        }
    }
}

#[test]
fn threads_that_fight_over_names_meet_only_missing_and_existing_ones() {
    let dir = tempfile::tempdir().unwrap();
    let image = dir.path().join("image");
    let fs = Filesystem::options().cache_size(256 << 10).format(&image).unwrap();
    thread::scope(|threads| {
        for seed in 0..4 {
            let fs = &fs;
            threads.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..3000 {
                    if let Err(error) = churn(fs, &mut rng) {
                        let errno = error.raw_os_error().unwrap();
                        assert!([libc::ENOENT, libc::EEXIST].contains(&errno), "{error}");
                    }
                }
            });
        }
    });
    fs.close().unwrap();
    assert_sound(&image);
}
