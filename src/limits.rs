//! What the machine and its cgroups allow this process.

use std::path::Path;

/// The first number in a file. A cgroup without a limit has `max` there.
fn number_in(path: &Path) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.split_whitespace().find_map(|word| word.parse().ok())
}

/// The least of the machine's memory and the limits of this process's cgroup and its ancestors, in either version of
/// cgroups. `root` is the root of the file system.
pub fn memory_bytes(root: &Path) -> Option<u64> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let cgroup_limits = groups.lines().filter_map(|line| cgroup_limit_bytes(root, line));
    let machine_bytes = number_in(&root.join("proc/meminfo")).map(|kib| kib * 1024);
    cgroup_limits.chain(machine_bytes).min()
}

/// The tightest memory limit on the group in a line of `/proc/self/cgroup`, which reads `id:controllers:group`.
fn cgroup_limit_bytes(root: &Path, line: &str) -> Option<u64> {
    let (_id, rest) = line.split_once(':')?;
    let (controllers, group) = rest.split_once(':')?;
    let (mount, file) = match controllers {
        // Version 2 names no controllers.
        "" => ("sys/fs/cgroup", "memory.max"),
        "memory" => ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
        _ => return None,
    };

    // In a container the group itself is often mounted as the top, which is the last of these.
    let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
    ancestors.filter_map(|group| number_in(&root.join(mount).join(group).join(file))).min()
}

pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024)
}

/// Every open part holds a file, and the usual soft limit is only 1,024.
pub fn allow_many_files() {
    use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Nofile);
    _ = setrlimit(Nofile, Rlimit { current: limit.maximum, ..limit });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:  1000 kB\nMemFree: 5 kB")].iter().chain(files) {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
        }
        memory_bytes(root.path())
    }

    #[test]
    fn the_tightest_limit_counts() {
        assert_eq!(limit_with(&[]), Some(1_024_000));
        let service = ("proc/self/cgroup", "0::/system.slice/tallyhouse.service\n");
        let own = ("sys/fs/cgroup/system.slice/tallyhouse.service/memory.max", "max\n");
        assert_eq!(limit_with(&[service, own]), Some(1_024_000));
        assert_eq!(limit_with(&[service, own, ("sys/fs/cgroup/system.slice/memory.max", "700\n")]), Some(700));
        let container = ("proc/self/cgroup", "5:cpu:/docker/a\n4:memory:/docker/a\n");
        assert_eq!(limit_with(&[container, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "900\n")]), Some(900));
    }
}
