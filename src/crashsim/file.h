/*
 * A file under scratch/ that grows at its end, and is made when it is first needed. Small appends
 * gather in memory, as its *tail*, which a worker *spills* to the file. If that fails, the tail
 * stays, and the next append tries again. Nothing syncs it but scratch_sync(). Safe for any thread.
 */
#pragma once

#include "base/lock.h"
#include "base/range.h"
#include "base/workers.h"
#include "host/host.h"

#define SCRATCH_DIRECTORY "scratch"

struct scratch_file {
    struct work spill;
    struct host *host;
    char *path; /* NULL if it is nameless, and so goes when it is closed */

    /* Guards the file and its tail, also while that is spilled. */
    struct mutex mutex;
    struct host_file *file;
    GByteArray *tail;
    _Atomic uint64_t length;

    struct workers *spiller; /* or NULL */
    pthread_cond_t spilled;
    bool spilling;
    bool spill_failed;
};

char *scratch_path(uint64_t id, const char *suffix);

/* An id of 0 makes it nameless. */
void scratch_init(struct scratch_file *file, struct host *host, uint64_t id, const char *suffix);
void scratch_init_at(struct scratch_file *file, struct host *host, const char *path); /* or NULL */
void scratch_follow(struct scratch_file *file, const char *directory); /* its own, renamed */
void scratch_close(struct scratch_file *file);

int scratch_create(struct scratch_file *file);
int scratch_reopen(struct scratch_file *file, uint64_t length); /* -EUCLEAN if it has another */

/* If it fails, nothing has been appended. The other two stay within what has been. */
int scratch_append(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t *place);
int scratch_write(struct scratch_file *file, const void *bytes, uint64_t length, uint64_t place);
int scratch_read(struct scratch_file *file, void *bytes, uint64_t length, uint64_t place);
int scratch_sync(struct scratch_file *file);

/* Gives back the space of bytes that will not be read again, if the host can. */
void scratch_forget(struct scratch_file *file, struct range place);

/* While nobody else uses it. */
void scratch_rewind(struct scratch_file *file);

/* Gives its space back at once. Readers then get zeros. */
void scratch_delete(struct scratch_file *file);

/* Deletes every scratch file whose id is not among the keys of `kept`. */
void scratch_sweep(struct host *host, GHashTable *kept);
