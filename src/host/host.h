/*
 * Everything the array asks of the machine it runs on. An engine supplies the operations; the
 * tests supply one more, in memory, that can lose what was not synced.
 *
 * Paths are relative to the array's directory unless absolute. Calls return 0 or -errno.
 */
#pragma once

#include <errno.h>
#include <glib.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/uio.h>

enum host_open_flags {
    HOST_CREATE = 1 << 0, /* fails if it exists */
    HOST_IMAGE = 1 << 1,  /* locked against other arrays; transfers are in aligned blocks */
    HOST_READ_ONLY = 1 << 2,
    HOST_PRIVATE = 1 << 3, /* holds LUN data, as an image does */
};

enum host_op_kind {
    HOST_READ, /* zeros past the end of the file */
    HOST_WRITE,
    HOST_WRITE_DURABLE, /* makes itself durable, and nothing else */
    HOST_SYNC,
    HOST_RESERVE, /* so that a write there finds space; does nothing where the host cannot */
    HOST_PUNCH,   /* gives space back if the host can; the content is undefined afterwards */
};

/* What comes after a plain write. They change only its speed. */
enum host_hints {
    HINT_SYNCED_SOON = 1 << 0,
    HINT_NOT_READ_SOON = 1 << 1,
};

/*
 * What a sync or durable write of a watched file gives if the next start would not find what it has
 * stored.
 */
#define HOST_FILE_GONE (-ENOENT)
#define HOST_FILE_CUT_SHORT (-ENODATA)

static inline bool host_watches(uint32_t open_flags)
{
    return (open_flags & (HOST_IMAGE | HOST_PRIVATE)) && !(open_flags & HOST_READ_ONLY);
}

/* The first member of an engine's own file. */
struct host_file {
    struct host *host;
    bool fixed_size;     /* a block device */
    bool elsewhere;      /* that, or on another filesystem than the array's directory */
    atomic_bool watched; /* see host_check(). Whoever replaces it on purpose clears this first. */
    _Atomic int64_t next_check_us;
};

struct host_op {
    struct host_file *file;
    enum host_op_kind kind;
    uint64_t offset;
    uint64_t length;
    struct iovec *vector; /* `length` bytes in all; the engine may change it */
    uint32_t vector_count;
    uint32_t hints;
    int result;
};

struct host_engine {
    int (*open)(struct host *host, const char *path, uint32_t flags, struct host_file **file);
    void (*close)(struct host_file *file);
    int (*size)(struct host_file *file, uint64_t *bytes);
    int (*resize)(struct host_file *file, uint64_t bytes);
    /* See host_check(). */
    int (*check)(struct host_file *file, const char *path);
    /* Where data may next be found, at or after `offset`; UINT64_MAX if only holes follow. */
    uint64_t (*next_data)(struct host_file *file, uint64_t offset);
    /* Free space under the file; 0 if unknown. */
    uint64_t (*free_bytes)(struct host_file *file);
    /* Runs the operations in any order, and returns when all have a result. */
    void (*submit)(struct host *host, struct host_op *ops, size_t count);

    int (*make_directory)(struct host *host, const char *path); /* fine if it exists */
    int (*sync_directory)(struct host *host, const char *path);
    int (*list)(struct host *host, const char *path, GPtrArray *names);
    int (*rename)(struct host *host, const char *from, const char *to, bool replace);
    int (*remove)(struct host *host, const char *path);
    int (*make_link)(struct host *host, const char *target, const char *path);
    char *(*read_link)(struct host *host, const char *path); /* NULL if it is no link */
    char *(*locate)(struct host *host); /* where the directory is now, or NULL; may be absent */
    void (*free)(struct host *host);
};

/* The first member of an engine's own state. */
struct host {
    const struct host_engine *engine;
    const char *name;                /* "uring", "threads" */
    _Atomic(const char *) directory; /* absolute, for messages; it is never freed */
    /* While it stays the same, the host has lost nothing that was written. 0 if it cannot say. */
    uint64_t boot_id;
    bool skip_sync;

    /*
     * For every image, and not only those on other filesystems and devices. Otherwise images use
     * the host's page cache. That doubles the rate of reads from the drives, and with `skip_sync`
     * nothing waits for the disk at all. The price is that a write's error may reach only some
     * later sync of the file: see drive_failed_syncs().
     */
    bool direct_io;

    /* What the host turned out to lack. The array works without, and says so. */
    int uring_refusal; /* the errno */
    atomic_bool lacks_direct_io;
    atomic_bool lacks_hole_punching;
};

enum host_choice {
    HOST_ANY,
    HOST_URING,
    HOST_THREADS,
};

int host_uring_refusal(void); /* an errno, or 0 */

/* An engine on real files under `directory`, which exists. */
struct host *host_new(const char *directory, enum host_choice choice, GError **error);

void host_submit(struct host *host, struct host_op *ops, size_t count);

/* One operation, with no buffer for those that transfer nothing. */
int host_do(struct host_file *file, enum host_op_kind kind, void *buffer, uint64_t length,
            uint64_t offset);

/*
 * Whether a watched file has never been cut short, other than by `resize`, and still has a name:
 * `path`, unless that is NULL. 0 if so, or if the host cannot say; otherwise one of the two errors
 * above. It follows every sync and durable write, none of which may overlap a `resize`.
 */
int host_check(struct host_file *file, const char *path);

/* What has happened to a file, to follow "has been"; NULL for any other result. */
const char *host_file_fate(int result);

int host_sync_directory(struct host *host, const char *path);

/* Never replaces `to`. Durable when it returns 0; undone if it cannot be made so. */
int host_move(struct host *host, const char *from, const char *to);

/* True for the errors that mean "the host's disk is full", which is never a drive's fault. */
bool host_is_out_of_space(int result);

/* If the directory has been moved, sets `directory` and returns what that was. Otherwise NULL. */
const char *host_follow_move(struct host *host);

/* The absolute form of `path`, for messages. */
char *host_describe(const struct host *host, const char *path);

static inline void host_close(struct host_file *file)
{
    file->host->engine->close(file);
}

typedef struct host_file host_file;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(host_file, host_close)
