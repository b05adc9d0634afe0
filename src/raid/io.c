/* A group as a block device. */
#include "raid/aside.h"
#include "raid/request.h"

static struct group *group_of(struct block_device *device)
{
    struct group *group = (struct group *)device;
    if (!atomic_load_explicit(&group->saw_host_io, memory_order_relaxed))
        group->saw_host_io = true;
    return group;
}

/* A host is told that the disk is full or the array is read-only; anything else is an I/O error. */
static int for_host(int result)
{
    return result == 0 || result == -ENOSPC || result == -EROFS || result == -ENOMEM ? result
                                                                                     : -EIO;
}

static int run_request(struct group *group, const struct block_piece *pieces, size_t count,
                       int (*do_batch)(struct group *, struct group_request *))
{
    struct group_request request = {pieces, pieces + count, 0};
    const enum access access = do_batch == request_read ? FOR_READING : FOR_WRITING;
    bool has_found_full = false;
    while (request.piece != request.end) {
        int result = do_batch(group, &request);
        /* ext4 with no journal fails a sync now and then for lack of space, although it has some.
         */
        if (result == -ENOSPC && access == FOR_WRITING && !has_found_full) {
            has_found_full = true;
            continue;
        }
        if (result == -EUCLEAN && (result = group_repair_map(group, access)) == 0)
            result = do_batch(group, &request);
        if (result < 0 && !must_retry(result))
            return result == -EXDEV && do_batch == request_write_aside ? result : for_host(result);
    }
    return 0;
}

static int group_read(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    return run_request(group_of(device), pieces, count, request_read);
}

static int group_write_back(struct block_device *device, const struct block_piece *pieces,
                            size_t count)
{
    return run_request(group_of(device), pieces, count, request_write_back);
}

static int group_write_aside(struct block_device *device, const struct block_piece *pieces,
                             size_t count)
{
    return run_request(group_of(device), pieces, count, request_write_aside);
}

static int group_write(struct block_device *device, const struct block_piece *pieces, size_t count)
{
    return run_request(group_of(device), pieces, count, request_write);
}

static int group_lose(struct block_device *device, uint64_t offset, uint64_t length)
{
    return run_request(group_of(device), &(struct block_piece){offset, length, NULL}, 1,
                       request_lose);
}

/* The first written stripe in the range, and where its run ends. */
static int find_written(struct group *group, struct range stripes, struct range *written)
{
    uint32_t present;
    int result;
    while ((result = group_enter(group, FOR_READING, &present)) == 0) {
        if (!group_doubts(group, &stripes, 1)) {
            const uint64_t start = stripe_map_next_written(group->map, stripes);
            stripes.start = MIN(start, stripes.end);
            const uint64_t end = stripe_map_next_unwritten(group->map, stripes);
            *written = (struct range){stripes.start, MIN(end, stripes.end)};
            group_leave(group);
            break;
        }
        group_leave(group);
        if ((result = group_resolve_doubt(group, &stripes, 1)) < 0)
            break;
    }
    return for_host(result);
}

/* Takes what it has cleared off the range. */
static int clear_batch(struct group *group, struct range *rest)
{
    struct stripe_batch batch;
    int result = stripe_batch_begin(&batch, group, FOR_WRITING, SMALL_BATCH);
    if (result < 0)
        return result;
    const struct range stripes = stripe_map_portion(group->map, *rest);
    if ((result = stripe_batch_lock_range(&batch, stripes)) == 0) {
        batch.transaction->header.entry_count = 1;
        batch.transaction->header.entries[0] = (struct journal_entry){
            .stripe = stripes.start,
            .count = range_length(stripes),
            .kind = ENTRY_CLEAR,
        };
        result = journal_commit(group, batch.present, batch.transaction);
    }
    stripe_batch_end(&batch);
    if (result == 0)
        rest->start = stripes.end;
    return result;
}

/* `bytes` is whole stripes, or lies within one. What is zeros already costs no write. */
static int zero_part(struct group *group, struct range bytes)
{
    const uint64_t stripe_bytes = group->layout.stripe_bytes;
    if (bytes.start >= bytes.end)
        return 0;
    const struct range stripes = {bytes.start / stripe_bytes, divide_up(bytes.end, stripe_bytes)};
    struct range written = {0, 0};
    int result = find_written(group, stripes, &written);
    if (result < 0 || range_length(written) == 0)
        return result;

    if (range_length(bytes) < stripe_bytes) {
        const struct block_piece zeros = {bytes.start, range_length(bytes), NULL};
        return run_request(group, &zeros, 1, request_write);
    }
    for (struct range rest = {written.start, stripes.end};
         rest.start < rest.end && (result == 0 || must_retry(result));) {
        result = clear_batch(group, &rest);
        if (result == -EUCLEAN && (result = group_repair_map(group, FOR_WRITING)) == 0)
            result = clear_batch(group, &rest);
    }
    if (result == 0)
        group_trim_free_places(group);
    return for_host(result);
}

static int group_zero(struct block_device *device, uint64_t offset, uint64_t length)
{
    struct group *group = group_of(device);
    const uint64_t stripe_bytes = group->layout.stripe_bytes;
    const uint64_t end = offset + length;
    const uint64_t whole_start = MIN(round_up(offset, stripe_bytes), end);
    const uint64_t whole_end = MAX(end - end % stripe_bytes, whole_start);

    /* The middle goes first: on a full host disk it frees the space that the ends may need. */
    int result = zero_part(group, (struct range){whole_start, whole_end});
    if (result == 0)
        result = zero_part(group, (struct range){offset, whole_start});
    return result < 0 ? result : zero_part(group, (struct range){whole_end, end});
}

static int group_ready(struct block_device *device)
{
    struct group *group = (struct group *)device;
    LOCK_SCOPE(&group->mutex);
    return group_is_faulted(group) ? -EIO : 0;
}

static int group_extent(struct block_device *device, uint64_t offset, uint64_t length,
                        struct block_extent *extent)
{
    struct group *group = (struct group *)device;
    const uint64_t stripe_bytes = group->layout.stripe_bytes;
    const struct range stripes = {offset / stripe_bytes, divide_up(offset + length, stripe_bytes)};
    struct range written = {0, 0};
    int result;
    /* A run that was zeroed between the two searches is empty, and says nothing. */
    do
        result = find_written(group, stripes, &written);
    while (result == 0 && written.end == stripes.start);
    /* While replay is stuck, whatever is in doubt may hold data. */
    if (result == -ENOSPC || result == -EROFS)
        written = stripes;
    else if (result < 0)
        return result;
    extent->written = written.start == stripes.start;
    const uint64_t end = (extent->written ? written.end : written.start) * stripe_bytes;
    extent->length = MIN(end - offset, length);
    return 0;
}

static bool group_is_lost(struct block_device *device, uint64_t offset)
{
    struct group *group = (struct group *)device;
    LOCK_SCOPE(&group->mutex);
    return range_set_overlaps(group->lost, (struct range){offset, offset + 1});
}

static uint32_t device_member_at(struct block_device *device, uint64_t offset)
{
    return group_member_at((struct group *)device, offset);
}

const struct block_ops group_block_ops = {
    .read = group_read,
    .write = group_write,
    .zero = group_zero,
    .flush = group_ready, /* a write is durable before it completes */
    .ready = group_ready,
    .extent = group_extent,
    .write_back = group_write_back,
    .write_aside = group_write_aside,
    .lose = group_lose,
    .is_lost = group_is_lost,
    .member_at = device_member_at,
};
