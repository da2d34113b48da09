/* Preloaded into a daemon, this slows its syncs and shifts its time of day, as the file
 * $IGNITE_CHAOS_HOST says at that moment. The file holds the two numbers below. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct host {
    int64_t sync_ms;
    int64_t clock_offset_s;
};

static const struct host healthy;
static const volatile struct host *host = &healthy;
static int (*real_clock_gettime)(clockid_t, struct timespec *);

__attribute__((constructor)) static void map_settings(void) {
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    const char *path = getenv("IGNITE_CHAOS_HOST");
    int file = path ? open(path, O_RDONLY) : -1;
    if (file < 0) return;
    void *mapped = mmap(NULL, sizeof *host, PROT_READ, MAP_SHARED, file, 0);
    if (mapped != MAP_FAILED) host = mapped;
    close(file);
}

/* In steps, so that a stall ends when the setting does. */
static int sync_slowly(long call, int file) {
    for (int64_t waited_ms = 0; waited_ms < host->sync_ms; waited_ms += 10) usleep(10000);
    return syscall(call, file);
}

int fsync(int file) { return sync_slowly(SYS_fsync, file); }
int fdatasync(int file) { return sync_slowly(SYS_fdatasync, file); }

int clock_gettime(clockid_t clock, struct timespec *time) {
    /* Another library's constructor may ask before ours has run. */
    int result = real_clock_gettime ? real_clock_gettime(clock, time) : syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_REALTIME) time->tv_sec += host->clock_offset_s;
    return result;
}
