/* What the scenarios need and the shell cannot do. An action with one number works on standard
 * input. */
#include "base/checksum.h"
#include "base/codec.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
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

/* A write is in the first file before it is sent, and in the second once it is acknowledged. */
#define SENT_FILE "sent"
#define ACKNOWLEDGED_FILE "model"

enum {
    SECTOR = 512,
    SHORT_WRITE_BYTES = 12 * 1024,
    LONG_WRITE_BYTES = 192 * 1024,
};

static volatile sig_atomic_t told_to_stop;

static void note_stop(int number)
{
    told_to_stop = number;
}

static bool write_whole(int file, const void *bytes, size_t length, uint64_t offset)
{
    return pwrite(file, bytes, length, (off_t)offset) == (ssize_t)length;
}

/* Until SIGTERM or an error. Prints a dot for each write that is acknowledged. */
static bool keep_writing(const char *path, uint64_t seed, uint64_t start, uint64_t span)
{
    static uint64_t words[LONG_WRITE_BYTES / sizeof(uint64_t) + 1];
    const struct sigaction stop = {.sa_handler = note_stop, .sa_flags = SA_RESTART};
    const int lun = open(path, O_WRONLY | O_CLOEXEC);
    const int sent = open(SENT_FILE, O_WRONLY | O_CLOEXEC);
    const int acknowledged = open(ACKNOWLEDGED_FILE, O_WRONLY | O_CLOEXEC);
    if (lun < 0 || sent < 0 || acknowledged < 0 || span == 0 || sigaction(SIGTERM, &stop, NULL) < 0)
        return false;

    for (uint64_t state = mix64(seed); !told_to_stop;) {
        const uint64_t offset = mix64(++state) % span;
        const uint64_t longest = mix64(++state) % 8 == 0 ? LONG_WRITE_BYTES : SHORT_WRITE_BYTES;
        const size_t length = 1 + mix64(++state) % MIN(longest, span - offset);
        for (size_t i = 0; i <= length / sizeof *words; i++)
            words[i] = mix64(++state);
        if (!write_whole(sent, words, length, start + offset) ||
            !write_whole(lun, words, length, start + offset) ||
            !write_whole(acknowledged, words, length, start + offset) ||
            write(STDOUT_FILENO, ".", 1) != 1)
            return false;
    }
    return true;
}

/* Each sector must be as acknowledged, or as in a write that was sent and never answered. */
static bool check_writes(const char *path)
{
    const char *const paths[] = {path, SENT_FILE, ACKNOWLEDGED_FILE};
    char *contents[G_N_ELEMENTS(paths)] = {0};
    gsize lengths[G_N_ELEMENTS(paths)] = {0};
    bool good = true;
    for (size_t i = 0; i < G_N_ELEMENTS(paths) && good; i++)
        good = g_file_get_contents(paths[i], &contents[i], &lengths[i], NULL) &&
               lengths[i] == lengths[0];
    for (size_t at = 0; good && at + SECTOR <= lengths[0]; at += SECTOR) {
        good = memcmp(contents[0] + at, contents[1] + at, SECTOR) == 0 ||
               memcmp(contents[0] + at, contents[2] + at, SECTOR) == 0;
        if (!good)
            (void)fprintf(stderr, "the sector at %zu is not what was written\n", at);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++)
        g_free(contents[i]);
    return good;
}

static uint64_t number_in(const char *text)
{
    return g_ascii_strtoull(text, NULL, 10);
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
    const bool writes = argc == 6 && strcmp(argv[1], "write") == 0;
    if (argc != 3 && !writes) {
        (void)fputs("usage: probe seek-data|seek-hole OFFSET, poll MS, raise-format STEPS,\n"
                    "       write FILE SEED START LENGTH or check FILE\n",
                    stderr);
        return 2;
    }
    if (strcmp(argv[1], "check") == 0)
        return check_writes(argv[2]) ? 0 : 1;
    if (writes ? keep_writing(argv[2], number_in(argv[3]), number_in(argv[4]), number_in(argv[5]))
               : act(argv[1], g_ascii_strtoll(argv[2], NULL, 10)))
        return 0;
    perror(argv[1]);
    return 1;
}
