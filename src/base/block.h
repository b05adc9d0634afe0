/*
 * The blocking interface that every layer from LUN to RAID offers. Offsets and lengths are in
 * bytes, at any alignment. Calls return 0 or -errno and may be made from many threads at once.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The pieces of one call are not empty, ascend, and do not overlap. */
struct block_piece {
    uint64_t offset;
    uint64_t length;
    uint8_t *buffer;
};

struct block_extent {
    uint64_t length;
    bool written; /* false: certain to read as zeros */
};

enum block_hint {
    HINT_RANDOM,         /* a host's request, neither long nor part of a stream, has got this far */
    HINT_WAS_SEQUENTIAL, /* one that seemed so has turned out to start a stream */
};

struct block_device;

struct block_ops {
    int (*read)(struct block_device *device, const struct block_piece *pieces, size_t count);
    int (*write)(struct block_device *device, const struct block_piece *pieces, size_t count);
    int (*zero)(struct block_device *device, uint64_t offset, uint64_t length);
    int (*flush)(struct block_device *device);
    int (*extent)(struct block_device *device, uint64_t offset, uint64_t length,
                  struct block_extent *extent);
    int (*ready)(struct block_device *device);
    int (*attempt)(struct block_device *device, const struct block_piece *piece,
                   bool writes); /* or NULL */
    int (*write_back)(struct block_device *device, const struct block_piece *pieces,
                      size_t count); /* or NULL */
    int (*write_aside)(struct block_device *device, const struct block_piece *pieces,
                       size_t count); /* below the cache */
    void (*hint)(struct block_device *device, uint64_t offset, uint64_t length,
                 enum block_hint hint); /* or NULL */
    int (*lose)(struct block_device *device, uint64_t offset,
                uint64_t length);                                  /* below the cache */
    bool (*is_lost)(struct block_device *device, uint64_t offset); /* or NULL */
    int (*confirm_loss)(struct block_device *device,
                        const struct block_piece *sector);               /* or NULL */
    uint32_t (*member_at)(struct block_device *device, uint64_t offset); /* below the cache */
};

/* The first member of whatever implements it. */
struct block_device {
    const struct block_ops *ops;
    _Atomic uint64_t size_bytes; /* may grow, never shrinks */
};

int block_readv(struct block_device *device, const struct block_piece *pieces, size_t count);
int block_writev(struct block_device *device, const struct block_piece *pieces, size_t count);
int block_read(struct block_device *device, void *buffer, uint64_t length, uint64_t offset);
int block_write(struct block_device *device, const void *buffer, uint64_t length, uint64_t offset);

/*
 * A write of which the caller has a durable copy, and which it repeats after any failure or crash
 * until it has been flushed. Until then its sectors may give EIO, which saves journalling them.
 */
int block_write_back(struct block_device *device, const struct block_piece *pieces, size_t count);

/*
 * A write that is as safe as any, and that puts most of its full stripes where nothing is, so that
 * they are written only once. -EXDEV if there is no room for that; some may have been written then.
 */
int block_write_aside(struct block_device *device, const struct block_piece *pieces, size_t count);

/* Makes the range read as zeros, and gives back what space it can. */
int block_zero(struct block_device *device, uint64_t offset, uint64_t length);

/* Makes whole sectors give EIO, and be listed as lost, until they are written. */
int block_lose(struct block_device *device, uint64_t offset, uint64_t length);

/* Whether that byte is listed as lost, rather than out of reach. Nobody may be writing it. */
bool block_is_lost(struct block_device *device, uint64_t offset);

/*
 * Reads one sector and, if that gives EIO, makes it lost until it is written, whatever drives
 * return. 0 only then: -EEXIST if it can be read, and -EOPNOTSUPP where that cannot be done.
 */
int block_confirm_loss(struct block_device *device, const struct block_piece *sector);

/*
 * Says what the reads or writes of a range were for. Never waits. The cache has to tell FAST Cache
 * this, because below it, gathered and prefetched I/O all look alike.
 */
void block_hint(struct block_device *device, uint64_t offset, uint64_t length,
                enum block_hint hint);

/* The position, in its group, of the drive whose place that byte is. Never waits. */
uint32_t block_member_at(struct block_device *device, uint64_t offset);

/* Returns once every change that has completed would survive a power loss of the host. */
int block_flush(struct block_device *device);

/* Describes a non-empty start of the range. The next extent may be of the same sort. */
int block_extent(struct block_device *device, uint64_t offset, uint64_t length,
                 struct block_extent *extent);

/* The error that any request would get now, or 0. Never waits. */
int block_ready(struct block_device *device);

/* A read or write that waits for no drive, and for another request only a moment: -EAGAIN, with
 * nothing done, if it would wait longer. */
int block_attempt(struct block_device *device, const struct block_piece *piece, bool writes);
