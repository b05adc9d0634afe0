#include "array/system_copy.h"

#include <errno.h>

/* Kept ahead of need, so that a full host disk does not stop a group from going on degraded. */
#define RESERVE_STEP_BYTES (64 * KIB)

/* From here on, reading a slot to see what has changed costs less than writing all of it. */
#define LARGE_CONFIG_BYTES (16 * KIB)

struct record_place config_place(uint64_t array_id)
{
    return (struct record_place){"LUNBOXCF", array_id, LABEL_AREA_BYTES, CONFIG_SLOT_BYTES};
}

int system_copy_examine(struct system_copy *copy, const struct config *in_force)
{
    if (copy->examined)
        return 0;
    const struct record_place place = config_place(in_force->array_id);
    struct record record;
    const int result = record_read(copy->drive, &place, &record);
    g_clear_pointer(&record.payload, g_bytes_unref);
    if (result < 0 || record.newer_format)
        return result < 0 ? result : -EPROTONOSUPPORT;
    copy->examined = true;
    copy->unproven = record.other_generation != record.generation;
    copy->next_slot = record.worse_slot;
    copy->current = record.generation == in_force->generation &&
                    record.other_generation == in_force->generation;
    return 0;
}

static int prepare_slots(struct system_copy *copy, const struct record_place *place,
                         uint64_t length)
{
    int result = 0;
    for (uint32_t slot = 0; slot < 2 && result == 0; slot++)
        result = drive_do(copy->drive, HOST_RESERVE, record_slot_offset(place, slot), NULL,
                          round_up(length, RESERVE_STEP_BYTES));
    if (result < 0 || !copy->unproven)
        return result;
    g_autoptr(GPtrArray) held = g_ptr_array_new_with_free_func(g_free);
    struct drive_batch batch;
    batch_start(&batch);
    if ((result = record_queue_again(&batch, copy->drive, place, held)) == 0)
        result = batch_finish(&batch);
    copy->unproven = result < 0;
    return result;
}

static bool may_hold(const struct system_copy *copy, const struct encoded_config *encoded)
{
    struct record record;
    const int result = record_read(copy->drive, &encoded->place, &record);
    g_clear_pointer(&record.payload, g_bytes_unref);
    return result < 0 || record.generation == encoded->generation;
}

static int write_slot(struct system_copy *copy, struct encoded_config *encoded,
                      uint64_t durable_length)
{
    const bool patches = durable_length >= LARGE_CONFIG_BYTES;
    const uint64_t offset = record_slot_offset(&encoded->place, copy->next_slot);
    const uint32_t failed_syncs = drive_failed_syncs(copy->drive);
    bool patched = false;
    const int result = patches ? record_patch(copy->drive, offset, encoded->blocks, encoded->length,
                                              durable_length, &patched)
                               : drive_do(copy->drive, HOST_WRITE_DURABLE, offset, encoded->blocks,
                                          encoded->length);
    if (result == 0)
        copy->next_slot ^= 1;
    else if (patched || drive_failed_syncs(copy->drive) != failed_syncs)
        encoded->may_be_found |= may_hold(copy, encoded);
    return result;
}

int system_copy_write(struct system_copy *copy, struct encoded_config *encoded)
{
    const uint64_t durable_length = copy->durable_length;
    copy->current = false;
    copy->durable_length = 0;
    int result = prepare_slots(copy, &encoded->place, encoded->length);
    if (result < 0 || (result = write_slot(copy, encoded, durable_length)) < 0)
        return result;
    copy->current = write_slot(copy, encoded, durable_length) == 0;
    copy->durable_length = copy->current ? encoded->length : 0;
    return 0;
}
