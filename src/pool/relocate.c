/*
 * Ranking slices, and the job that moves them. A slice is copied a piece at a time, while writes to
 * what has been copied go to both places. One transaction then changes its place, so a move that is
 * cut short has changed nothing.
 *
 * Maps name a slice's own addresses and not its place, so a move changes one word however many
 * snapshots share the slice. The price is that a LUN has one tiering policy with its snapshots and
 * clones.
 */
#include "pool/internal.h"

#include "base/buffers.h"
#include "base/checksum.h"

#define PIECE_BYTES MIB
#define TEMPERATURES_PER_CHANGE 4096U
#define RETRY_US 250000

static _Atomic uint32_t *requests_at(const struct pool *pool, uint32_t place)
{
    const struct store *store = store_of(pool, place);
    return &store->requests[place - store->first_slice];
}

void pool_rank(struct pool *pool, uint64_t hours)
{
    g_autoptr(GArray) ranked = g_array_new(FALSE, FALSE, sizeof(struct ranked_slice));
    struct store_load loads[POOL_MAX_STORES];
    LOCK_SCOPE(&pool->mutex);
    const uint32_t count = store_loads(pool, loads);
    for (uint32_t i = 0; i < count; i++)
        loads[i].used = 0;
    for (uint32_t i = 0; pool->loaded && i < pool->counters[COUNTER_SLICES_MADE]; i++) {
        struct slice *slice = slice_at(pool, i);
        if (slice->place == 0)
            continue;
        const struct family *family = g_hash_table_lookup(pool->families, &slice->family);
        const uint32_t requests = atomic_exchange(requests_at(pool, slice->place - 1), 0);
        /* They came in the first of those hours, as far as anybody knows. */
        slice->temperature =
            cool(slice->temperature, hours) + cool((float)requests, hours - (hours > 0));
        pool->temperatures_unsaved |= requests > 0 || (hours > 0 && slice->temperature > 0);
        const struct ranked_slice one = {i, store_number(pool, slice->place - 1),
                                         family ? family->policy : TIERING_AUTO,
                                         slice->temperature};
        loads[one.store].used++;
        g_array_append_val(ranked, one);
    }
    g_array_unref(pool->relocation.moves);
    pool->relocation.moves = plan_moves(loads, count, ranked);
    pool->relocation.next = 0;
    maintenance_wake(pool);
}

int temperatures_save(struct pool *pool)
{
    int result = 0;
    for (uint32_t slice = 0, end = 1; slice < end && result == 0;) {
        struct change_set change;
        change_begin(&change, pool);
        end = (uint32_t)pool->counters[COUNTER_SLICES_MADE];
        for (uint32_t i = 0; i < TEMPERATURES_PER_CHANGE && slice < end; i++, slice++) {
            mutex_lock(&pool->mutex);
            const float temperature = slice_at(pool, slice)->temperature;
            mutex_unlock(&pool->mutex);
            if (slice_at(pool, slice)->place != 0)
                word_set(&change, slice_address(pool, slice, SLICE_TEMPERATURE),
                         (uint64_t)MIN(temperature * KIB, 0x1p62F));
        }
        result = change_end(&change);
    }
    return result;
}

static void lock_slice(struct pool *pool, const struct range *slices, struct range_hold *hold)
{
    *hold = (struct range_hold){.ranges = slices, .count = 1, .exclusive = true};
    range_lock_acquire(&pool->slice_lock, hold);
}

static struct range moving_slice(const struct pool *pool)
{
    return (struct range){pool->relocation.slice, (uint64_t)pool->relocation.slice + 1};
}

/* The place is free at once, as no transaction has named it. */
void relocation_drop_move(struct pool *pool)
{
    const struct range slices = moving_slice(pool);
    const uint32_t to = pool->relocation.to;
    struct range_hold hold;
    if (slices.start == NO_SLICE)
        return;
    lock_slice(pool, &slices, &hold);
    pool->relocation.slice = NO_SLICE;
    range_lock_release(&pool->slice_lock, &hold);
    const struct block_piece zeros = {place_offset(pool, to), pool->slice_bytes, NULL};
    if (pool->doubt == 0)
        (void)store_io(store_of(pool, to), CONTROLLER_A, ZERO, &zeros, 1);
    LOCK_SCOPE(&pool->mutex);
    place_set_taken(pool, to, false);
}

void relocation_abandon_move(struct pool *pool)
{
    LOCK_SCOPE(&pool->move_mutex);
    relocation_drop_move(pool);
}

/* A plan may be out of date, so a move that no longer makes sense is passed over. */
static uint32_t choose_destination(struct pool *pool, struct move *move)
{
    struct relocation *relocation = &pool->relocation;
    struct store_load loads[POOL_MAX_STORES];
    LOCK_SCOPE(&pool->mutex);
    for (; relocation->next < relocation->moves->len; relocation->next++) {
        *move = g_array_index(relocation->moves, struct move, relocation->next);
        const uint32_t place = slice_at(pool, move->slice)->place;
        const uint32_t store = emptiest_store(loads, store_loads(pool, loads), move->to);
        if (place != 0 && store != NO_STORE && store_of(pool, place - 1)->tier == move->from &&
            pool->stores[store] != store_of(pool, place - 1))
            return place_take(pool->stores[store]);
    }
    return NO_SLICE;
}

/* Under change_mutex, so that the slice is not released meanwhile. */
static int begin_move(struct pool *pool)
{
    LOCK_SCOPE(&pool->change_mutex);
    struct move move;
    int result = ring_prepare(pool);
    if (result == 0 && (pool->replayed || pool->retired->len > 0))
        result = ring_checkpoint(pool);
    const uint32_t to = result == 0 ? choose_destination(pool, &move) : NO_SLICE;
    if (to == NO_SLICE)
        return result;
    const struct range slices = {move.slice, (uint64_t)move.slice + 1};
    struct range_hold hold;
    lock_slice(pool, &slices, &hold);
    pool->relocation.to = to;
    pool->relocation.cursor = 0;
    pool->relocation.slice = move.slice;
    range_lock_release(&pool->slice_lock, &hold);
    const struct block_piece zeros = {place_offset(pool, to), pool->slice_bytes, NULL};
    return store_io(store_of(pool, to), CONTROLLER_A, ZERO, &zeros, 1);
}

static int copy_piece(struct pool *pool)
{
    struct relocation *relocation = &pool->relocation;
    g_auto(io_buffer) buffer = buffer_take(BUFFER_1M);
    const struct range slices = moving_slice(pool);
    const uint32_t from = slice_at(pool, slices.start)->place - 1;
    struct range_hold hold;
    if (!buffer.bytes)
        return -ENOMEM;
    lock_slice(pool, &slices, &hold);
    struct block_piece piece = {place_offset(pool, from) + relocation->cursor, PIECE_BYTES,
                                buffer.bytes};
    int result = store_io(store_of(pool, from), CONTROLLER_A, READ, &piece, 1);
    piece.offset = place_offset(pool, relocation->to) + relocation->cursor;
    if (result == 0 && !is_all_zero(buffer.bytes, PIECE_BYTES))
        result = store_io(store_of(pool, relocation->to), CONTROLLER_A, WRITE, &piece, 1);
    if (result == 0)
        relocation->cursor += PIECE_BYTES;
    range_lock_release(&pool->slice_lock, &hold);
    return result;
}

static void pass_move(struct pool *pool, uint32_t slice, bool made)
{
    struct relocation *relocation = &pool->relocation;
    LOCK_SCOPE(&pool->mutex);
    if (relocation->next < relocation->moves->len &&
        g_array_index(relocation->moves, struct move, relocation->next).slice == slice)
        relocation->next++;
    relocation->moved_bytes += made ? pool->slice_bytes : 0;
    relocation->failed_moves += !made;
}

/* The copy is cleaned first, so that writing it does not warm the slice. */
static int end_move(struct pool *pool)
{
    const struct range slices = moving_slice(pool);
    const uint32_t to = pool->relocation.to;
    const uint32_t from = slice_at(pool, slices.start)->place - 1;
    struct range_hold hold;
    struct change_set change;
    int result = cache_clients_clean(&store_of(pool, to)->client, 1);
    if (result < 0)
        return result;
    change_begin(&change, pool);
    lock_slice(pool, &slices, &hold);
    word_set(&change, slice_address(pool, (uint32_t)slices.start, SLICE_PLACE), to + 1);
    if ((result = change_end(&change)) == 0) {
        *requests_at(pool, to) = *requests_at(pool, from);
        pool->relocation.slice = NO_SLICE;
    }
    range_lock_release(&pool->slice_lock, &hold);
    if (result == 0)
        pass_move(pool, (uint32_t)slices.start, true);
    return result;
}

static void note_time(struct pool *pool, int64_t started_us, uint64_t *rest_us)
{
    struct relocation *relocation = &pool->relocation;
    const uint64_t took_us = (uint64_t)(g_get_monotonic_time() - started_us);
    LOCK_SCOPE(&pool->mutex);
    if (atomic_exchange(&pool->saw_host_io, false))
        *rest_us = (uint64_t)((double)took_us * (1 / group_rate_share(relocation->rate) - 1));
    relocation->timed_us += took_us + *rest_us;
}

/* A slice that cannot be read all through stays where it is. */
static int relocate_step(void *subject, uint64_t *rest_us)
{
    struct pool *pool = subject;
    const int64_t started_us = g_get_monotonic_time();
    LOCK_SCOPE(&pool->move_mutex);
    int result;
    if (pool->relocation.slice == NO_SLICE)
        result = begin_move(pool);
    else
        result = pool->relocation.cursor < pool->slice_bytes ? copy_piece(pool) : end_move(pool);
    const uint32_t slice = pool->relocation.slice;
    note_time(pool, started_us, rest_us);
    if (result < 0) {
        const bool unreadable = slice != NO_SLICE && result == -EIO && losses_signature(pool) != 0;
        relocation_drop_move(pool);
        if (unreadable)
            pass_move(pool, slice, false);
        *rest_us = RETRY_US;
    }
    if (!pool_has_moves(pool))
        pool->owner.changed(pool->owner.context);
    return 0;
}

bool pool_has_moves(struct pool *pool)
{
    LOCK_SCOPE(&pool->mutex);
    return pool->relocation.next < pool->relocation.moves->len ||
           pool->relocation.slice != NO_SLICE;
}

static struct job_outlook relocate_outlook(void *subject)
{
    struct pool *pool = subject;
    const struct relocation *relocation = &pool->relocation;
    const bool has_moves = pool_has_moves(pool);
    LOCK_SCOPE(&pool->mutex);
    const uint8_t progress =
        (uint8_t)MIN(relocation->next * 100 / MAX(relocation->moves->len, 1), 99);
    if (!has_moves || !relocation->running)
        return (struct job_outlook){has_moves ? JOB_CANCELLED : JOB_DONE, progress, NULL};
    if (relocation->paused)
        return (struct job_outlook){JOB_PAUSED, progress, "waiting for 'fast-vp resume'"};
    if (!pool->serving)
        return (struct job_outlook){JOB_PAUSED, progress, "waiting for drives"};
    return (struct job_outlook){JOB_RUNNING, progress, NULL};
}

void pool_set_relocating(struct pool *pool, bool relocating, enum group_rate rate)
{
    LOCK_SCOPE(&pool->mutex);
    pool->relocation.running = relocating;
    pool->relocation.rate = rate;
    maintenance_wake(pool);
}

void pool_pause_relocating(struct pool *pool, bool paused)
{
    LOCK_SCOPE(&pool->mutex);
    pool->relocation.paused = paused;
}

const struct job_type pool_relocate_job = {"relocate", relocate_outlook, relocate_step, NULL,
                                           false};
