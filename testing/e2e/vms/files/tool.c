// What BusyBox cannot do with files. It runs in guests and on the host.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <unistd.h>

static long must(long result, const char *what) {
    if (result < 0) {
        perror(what);
        exit(1);
    }
    return result;
}

static void watch(const char *folder) {
    static const char *names[] = {"", "modify", "attrib", "close", "", "", "from", "to", "create", "delete"};
    char buffer[4096] __attribute__((aligned(8)));
    int fd = must(inotify_init(), "inotify");
    must(inotify_add_watch(fd, folder, 0x3ce), folder);
    puts("watching");
    for (;;) {
        char *end = buffer + must(read(fd, buffer, sizeof buffer), "read");
        for (struct inotify_event *it = (void *)buffer; (char *)it < end; it = (void *)(it->name + it->len))
            printf("%s %s\n", names[__builtin_ctz(it->mask | 0x400) % 10], it->len ? it->name : "");
    }
}

static int lock(int fd, int command, short type) {
    return fcntl(fd, command, &(struct flock){.l_type = type});
}

// Adds one to the number in a file, under a lock, so many times.
static void count(int fd, int times) {
    while (times--) {
        char text[16] = "";
        must(lock(fd, F_SETLKW, F_WRLCK), "lock");
        must(pread(fd, text, sizeof text - 1, 0), "read");
        must(pwrite(fd, text, sprintf(text, "%d", atoi(text) + 1), 0), "write");
        must(lock(fd, F_SETLK, F_UNLCK), "unlock");
    }
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (argc < 3)
        return 2;
    if (!strcmp(argv[1], "watch"))
        watch(argv[2]);
    int fd = must(open(argv[2], O_RDWR | O_CREAT, 0644), argv[2]);
    if (!strcmp(argv[1], "count")) {
        count(fd, atoi(argv[3]));
    } else if (!strcmp(argv[1], "try")) {
        puts(lock(fd, F_SETLK, F_WRLCK) ? "taken" : "free");
    } else if (!strcmp(argv[1], "hold")) {
        must(lock(fd, F_SETLKW, F_WRLCK), "lock");
        puts("held");
        pause();
    } else if (!strcmp(argv[1], "map")) {
        // Nothing but its own end writes this back.
        must(ftruncate(fd, strlen(argv[3])), "truncate");
        char *file = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        must((long)file, "map");
        close(fd);
        memcpy(file, argv[3], strlen(argv[3]));
    }
    return 0;
}
