//! Disks that hang, and disks that really are full.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Hangs the syncs of the processes that are started with its [`environment`](Self::environment). Linux only.
pub struct Stall {
    dir: tempfile::TempDir,
}

impl Stall {
    /// Compiles `stall.c`.
    pub fn build() -> Stall {
        let dir = tempfile::tempdir().expect("a temporary folder");
        fs::write(dir.path().join("stall.c"), include_str!("stall.c")).expect("the source is written");
        let mut compiler = Command::new("cc");
        compiler.current_dir(dir.path()).args(["-shared", "-fPIC", "-o", "stall.so", "stall.c"]);
        assert!(compiler.status().expect("a C compiler").success());
        Stall { dir }
    }

    pub fn environment(&self) -> Vec<(&'static str, PathBuf)> {
        vec![("LD_PRELOAD", self.dir.path().join("stall.so")), ("STALL_FILE", self.dir.path().join("glob"))]
    }

    /// From now on, syncs of the paths that match the glob wait.
    pub fn hang(&self, glob: &str) {
        let draft = self.dir.path().join("draft");
        fs::write(&draft, glob).and_then(|()| fs::rename(&draft, self.dir.path().join("glob"))).expect("a glob file");
    }

    pub fn release(&self) {
        self.hang("");
    }
}

/// A small tmpfs, which is unmounted when dropped.
pub struct SmallDisk {
    dir: tempfile::TempDir,
}

impl SmallDisk {
    /// None, with a word on standard error, where this user may not mount one.
    pub fn mount(mebibytes: u32) -> Option<SmallDisk> {
        let dir = tempfile::tempdir().expect("a temporary folder");
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"]).arg(dir.path());
        if !mount.output().is_ok_and(|output| output.status.success()) {
            // Not `eprintln!`, which the test harness would swallow.
            _ = writeln!(std::io::stderr(), "Skipping a test of a full disk: no tmpfs can be mounted here.");
            return None;
        }
        Some(SmallDisk { dir })
    }

    /// Moves a folder here, and leaves a link in its place.
    pub fn take_over(&self, folder: &Path) {
        let copied = Command::new("cp").arg("-a").arg(folder).arg(self.dir.path().join("data")).status();
        assert!(copied.expect("cp runs").success());
        fs::remove_dir_all(folder).expect("the folder is removed");
        std::os::unix::fs::symlink(self.dir.path().join("data"), folder).expect("a link");
    }

    /// Takes every byte that is free.
    pub fn fill(&self) {
        let filler = File::options().create(true).append(true).open(self.dir.path().join("filler"));
        let mut filler = filler.expect("a file to fill the disk with");
        let error = loop {
            if let Err(error) = filler.write_all(&[1; 1 << 16]) {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    pub fn make_room(&self) {
        fs::remove_file(self.dir.path().join("filler")).expect("the disk was filled");
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(self.dir.path()).status();
    }
}
