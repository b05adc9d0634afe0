/* What the scenarios need and the shell cannot do. Each action works on standard input. */
#include "base/checksum.h"
#include "base/codec.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Every format keeps these where they are in a drive's label. */
enum {
    LABEL_CRC = 8,
    LABEL_VERSION = 12,
    LABEL_BYTES = 512,
};

static bool print_seek(int whence, off_t offset)
{
    const off_t found = lseek(STDIN_FILENO, offset, whence);
    return found >= 0 && printf("%jd\n", (intmax_t)found) > 0;
}

static bool print_poll(int timeout_ms)
{
    struct pollfd change = {.fd = STDIN_FILENO, .events = POLLPRI};
    const int ready = poll(&change, 1, timeout_ms);
    return ready >= 0 && puts(ready > 0 ? "changed" : "unchanged") >= 0;
}

static bool raise_format(uint32_t steps)
{
    uint8_t label[LABEL_BYTES];
    if (pread(STDIN_FILENO, label, sizeof label, 0) != sizeof label)
        return false;
    store32(label + LABEL_VERSION, load32(label + LABEL_VERSION) + steps);
    store32(label + LABEL_CRC, crc32c(0, label + LABEL_VERSION, sizeof label - LABEL_VERSION));
    return pwrite(STDIN_FILENO, label, sizeof label, 0) == sizeof label;
}

static bool act(const char *action, int64_t number)
{
    if (strcmp(action, "seek-data") == 0)
        return print_seek(SEEK_DATA, number);
    if (strcmp(action, "seek-hole") == 0)
        return print_seek(SEEK_HOLE, number);
    if (strcmp(action, "poll") == 0)
        return print_poll((int)number);
    if (strcmp(action, "raise-format") == 0)
        return raise_format((uint32_t)number);
    errno = EINVAL;
    return false;
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        (void)fputs("usage: probe seek-data|seek-hole OFFSET, poll MS or raise-format STEPS\n",
                    stderr);
        return 2;
    }
    if (act(argv[1], g_ascii_strtoll(argv[2], NULL, 10)))
        return 0;
    perror(argv[1]);
    return 1;
}
