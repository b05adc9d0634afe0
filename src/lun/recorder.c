#include "lun/recorder.h"

#include <errno.h>

/* Some 16 MiB of memory. */
#define SETTLED_STRETCHES (200U * 1000)

struct recorder {
    struct host *host;
    struct recorder_owner owner;
    atomic_bool crashed;
    atomic_uint era;
    atomic_bool short_of_space;

    _Atomic(struct undo_log *) unflushed;
    struct rwlock gate; /* shared by changes; exclusive to rewind that log */
    atomic_bool overtaken;
    _Atomic uint64_t unflushed_bytes;
    struct power_cut cut; /* the latest */
    atomic_bool cut_is_unfinished;

    struct mutex mutex; /* to take a reference */
    _Atomic(struct record *) record;
};

struct recorder *recorder_new(struct host *host, struct recorder_owner owner)
{
    struct recorder *recorder = g_new0(struct recorder, 1);
    recorder->host = host;
    recorder->owner = owner;
    rwlock_init(&recorder->gate, RANK_RECORDER_GATE);
    mutex_init(&recorder->mutex, RANK_RECORDER);
    return recorder;
}

void recorder_free(struct recorder *recorder)
{
    recorder_set_volatile(recorder, false);
    if (recorder->record)
        record_unref(recorder->record);
    g_free(recorder);
}

bool recorder_is_armed(const struct recorder *recorder)
{
    return recorder->unflushed || recorder->record || recorder->crashed;
}

struct recorder_status recorder_status(const struct recorder *recorder)
{
    return (struct recorder_status){recorder->unflushed != NULL, recorder->crashed,
                                    recorder->short_of_space,
                                    recorder->overtaken ? 0 : recorder->unflushed_bytes};
}

static void start_afresh(struct recorder *recorder)
{
    recorder->overtaken = false;
    recorder->short_of_space = false;
    recorder->unflushed_bytes = 0;
    recorder->cut_is_unfinished = false;
}

void recorder_set_volatile(struct recorder *recorder, bool is_volatile)
{
    struct undo_log *log = recorder->unflushed;
    if (is_volatile == (log != NULL))
        return;
    if (log) {
        recorder->unflushed = NULL;
        undo_log_close(log);
        g_free(log);
    } else {
        log = g_new(struct undo_log, 1);
        undo_log_init(log, recorder->host);
        recorder->unflushed = log;
    }
    start_afresh(recorder);
}

void recorder_set_record(struct recorder *recorder, struct record *record)
{
    mutex_lock(&recorder->mutex);
    g_autoptr(record_ptr) last = atomic_exchange(&recorder->record, record);
    mutex_unlock(&recorder->mutex);
    if (last)
        record_discard(last);
}

struct record *recorder_record(struct recorder *recorder)
{
    LOCK_SCOPE(&recorder->mutex);
    return recorder->record ? record_ref(recorder->record) : NULL;
}

void recorder_set_crashed(struct recorder *recorder, bool crashed)
{
    if (atomic_exchange(&recorder->crashed, crashed) != crashed)
        recorder->era++;
}

uint32_t recorder_era(const struct recorder *recorder)
{
    return recorder->era;
}

void recorder_grow(struct recorder *recorder, uint64_t size_bytes)
{
    g_autoptr(record_ptr) record = recorder_record(recorder);
    if (record)
        record_grow(record, size_bytes);
}

void recorder_overtake(struct recorder *recorder, const char *reason)
{
    g_autoptr(record_ptr) record = recorder_record(recorder);
    recorder->overtaken = true;
    if (record)
        record_fail(record, reason);
}

static void make_all_safe(struct recorder *recorder)
{
    rwlock_write(&recorder->gate);
    undo_log_rewind(recorder->unflushed);
    start_afresh(recorder);
    rwlock_unlock(&recorder->gate);
}

static int judge(struct recorder *recorder, int failure)
{
    if (failure == 0 && recorder->short_of_space)
        recorder->short_of_space = false;
    if (host_is_out_of_space(failure) && !atomic_exchange(&recorder->short_of_space, true))
        recorder->owner.short_of_space(recorder->owner.context);
    return failure;
}

static int change_piece(struct recorder *recorder, struct undo_log *unflushed,
                        enum write_mode write_mode, struct block_device *below,
                        struct block_call call)
{
    const struct range bytes = {call.pieces->offset, call.pieces->offset + call.pieces->length};
    const struct alteration change = {below, bytes, call.verb != CALL_ATTEMPT_WRITE};
    const struct step step = {
        {bytes, PLACE_ZEROS}, call.verb == CALL_ZERO ? STEP_DISCARD : STEP_WRITE, write_mode};
    int failure = 0;
    int result =
        unflushed && step_is_loose(&step) ? undo_log_prepare(unflushed, change, &failure) : 0;
    if (failure < 0)
        return judge(recorder, failure);
    if (result == 0 && recorder->record)
        result = record_prepare(recorder->record, change);
    if (result < 0 || (result = block_call(below, call)) < 0)
        return result;
    if (recorder->record)
        record_add(recorder->record, step, call.pieces->buffer);
    if (unflushed && (result = judge(recorder, undo_log_add(unflushed, step))) == 0 &&
        write_mode == WRITE_MODE_PLAIN)
        recorder->unflushed_bytes += call.pieces->length;
    return result;
}

static int change(struct recorder *recorder, enum write_mode write_mode, struct block_device *below,
                  struct block_call call)
{
    /* Undoing writes after a crash is no part of the log that it is playing. */
    struct undo_log *unflushed =
        recorder->crashed && write_mode == WRITE_MODE_OWN ? NULL : recorder->unflushed;
    if (unflushed && call.verb == CALL_ATTEMPT_WRITE) {
        if (recorder->overtaken || !rwlock_try_read(&recorder->gate))
            return -EAGAIN;
    } else if (unflushed) {
        if (recorder->overtaken)
            make_all_safe(recorder);
        rwlock_read(&recorder->gate);
    }
    int result = 0;
    for (size_t i = 0; i < call.count && result == 0; i++)
        result = change_piece(recorder, unflushed, write_mode, below,
                              (struct block_call){call.verb, &call.pieces[i], 1, NULL});
    if (unflushed)
        rwlock_unlock(&recorder->gate);
    return result;
}

/* It counts from its start, so that what is written while it runs is not taken to be safe. */
static int flush(struct recorder *recorder, struct block_device *below)
{
    const int result = block_ready(below);
    if (result < 0)
        return result;
    if (recorder->unflushed)
        make_all_safe(recorder);
    if (recorder->record)
        record_add(recorder->record, (struct step){.kind = STEP_FLUSH}, NULL);
    return block_flush(below);
}

int recorder_call(struct recorder *recorder, enum write_mode write_mode, struct block_device *below,
                  struct block_call call)
{
    if (recorder->crashed && write_mode != WRITE_MODE_OWN)
        return -EIO;
    if (call.verb >= CALL_WRITE)
        return change(recorder, write_mode, below, call);
    return call.verb == CALL_FLUSH && write_mode == WRITE_MODE_PLAIN ? flush(recorder, below)
                                                                     : block_call(below, call);
}

bool recorder_unfinished_cut(const struct recorder *recorder, struct power_cut *cut)
{
    *cut = recorder->cut;
    return recorder->cut_is_unfinished && !recorder->overtaken;
}

int recorder_apply_cut(struct recorder *recorder, struct block_device *own, struct power_cut cut,
                       struct cut_result *cut_result)
{
    g_assert(recorder->crashed && recorder->unflushed);
    if (recorder->overtaken)
        make_all_safe(recorder);
    if (recorder->record)
        record_add(recorder->record, (struct step){.kind = STEP_CRASH}, NULL);
    recorder->cut = cut;
    recorder->cut_is_unfinished = true;
    const int result =
        undo_log_apply_cut(recorder->unflushed, own, cut, SETTLED_STRETCHES, cut_result);
    if (result == 0)
        make_all_safe(recorder);
    return result;
}
