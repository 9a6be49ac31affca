//! How much memory the process has, and may have.

use std::fs::read_to_string;
use std::path::Path;

/// The process's resident bytes, now and at their highest; 0 where the system does not tell.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub resident: u64,
    pub peak: u64,
}

impl Usage {
    pub fn now() -> Self {
        let status = read_to_string("/proc/self/status").unwrap_or_default();
        let bytes = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name))?;
            Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
        };
        Self { resident: bytes("VmRSS:").unwrap_or(0), peak: bytes("VmHWM:").unwrap_or(0) }
    }
}

/// The machine's memory, or the container's limit if that is lower.
pub(crate) fn available() -> u64 {
    // SAFETY: `sysconf` takes no pointer and changes nothing.
    let [pages, page] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    let machine = if pages > 0 && page > 0 { pages as u64 * page as u64 } else { u64::MAX };
    let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
    cgroup_limit(Path::new("/sys/fs/cgroup"), &membership).map_or(machine, |own| own.min(machine))
}

/// The lowest limit on the process's control group and its ancestors, in version 1 or 2.
fn cgroup_limit(mount: &Path, membership: &str) -> Option<u64> {
    let hierarchies = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        match controllers {
            "" => Some((mount.to_owned(), group, "memory.max")),
            _ if controllers.split(',').any(|name| name == "memory") => {
                Some((mount.join("memory"), group, "memory.limit_in_bytes"))
            }
            _ => None,
        }
    });
    let files = hierarchies.flat_map(|(root, group, file)| {
        Path::new(group).ancestors().map(move |group| root.join(group).join(file))
    });
    files.filter_map(|file| read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// Bytes as people write them.
pub(crate) fn shown(bytes: u64) -> String {
    match bytes as f64 {
        bytes @ 1e9.. => format!("{:.1} GB", bytes / 1e9),
        bytes @ 1e6.. => format!("{:.1} MB", bytes / 1e6),
        _ => format!("{bytes} bytes"),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn the_lowest_limit_of_any_ancestor_counts() {
        let mount = tempfile::tempdir().unwrap();
        let limits = [
            ("pod/memory.max", "4096\n"),
            ("pod/app/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "8192\n"),
        ];
        for (file, limit) in limits {
            fs::create_dir_all(mount.path().join(file).parent().unwrap()).unwrap();
            fs::write(mount.path().join(file), limit).unwrap();
        }
        let limit = |membership| super::cgroup_limit(mount.path(), membership);
        assert_eq!(limit("0::/pod/app\n"), Some(4096));
        assert_eq!(limit("3:cpu:/pod\n2:memory:/docker/abc\n"), Some(8192));
        assert_eq!(limit("0::/other\n"), None);
    }
}
