/* Hangs a disk for a process that has this in LD_PRELOAD.
 *
 * While the file named by STALL_FILE holds a glob, every sync of a path that matches it waits. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_stalled(int fd) {
    const char *control_path = getenv("STALL_FILE");
    int control = control_path ? open(control_path, O_RDONLY | O_CLOEXEC) : -1;
    if (control < 0) {
        return 0;
    }
    char glob[PATH_MAX] = {0};
    ssize_t glob_length = read(control, glob, sizeof glob - 1);
    close(control);

    char link[64];
    char path[PATH_MAX] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return glob_length > 0 && readlink(link, path, sizeof path - 1) > 0 && fnmatch(glob, path, 0) == 0;
}

static int sync_when_allowed(long call, int fd) {
    while (is_stalled(fd)) {
        usleep(20000);
    }
    return syscall(call, fd);
}

int fsync(int fd) {
    return sync_when_allowed(SYS_fsync, fd);
}

int fdatasync(int fd) {
    return sync_when_allowed(SYS_fdatasync, fd);
}
