#include "config/search.h"

#include "base/error.h"
#include "config/system_copy.h"

/* A configuration that has been found, in one slot or in several. */
struct candidate {
    GBytes *payload;
    struct config *config;
    enum config_verdict verdict;
    char *image;     /* the first that has it */
    uint32_t drives; /* that have nothing newer to offer */
    bool in_both_slots;
};

struct config_search {
    const struct host *host;
    const struct witness *witness;
    GPtrArray *candidates;
};

static void candidate_free(gpointer pointer)
{
    struct candidate *candidate = pointer;
    g_bytes_unref(candidate->payload);
    config_unref(candidate->config);
    g_free(candidate->image);
    g_free(candidate);
}

struct config_search *config_search_new(const struct host *host, const struct witness *witness)
{
    struct config_search *search = g_new(struct config_search, 1);
    *search = (struct config_search){host, witness, g_ptr_array_new_with_free_func(candidate_free)};
    return search;
}

void config_search_free(struct config_search *search)
{
    g_ptr_array_unref(search->candidates);
    g_free(search);
}

static bool are_same(const struct config *a, const struct config *b)
{
    if (a->generation != b->generation)
        return false;
    g_autoptr(GBytes) first = g_byte_array_free_to_bytes(config_encode(a));
    g_autoptr(GBytes) second = g_byte_array_free_to_bytes(config_encode(b));
    return g_bytes_equal(first, second);
}

/* NULL if it makes no sense. */
static struct candidate *candidate_of(struct config_search *search,
                                      const struct slot_record *record, uint64_t array_id,
                                      const char *image)
{
    for (guint i = 0; i < search->candidates->len; i++) {
        struct candidate *known = search->candidates->pdata[i];
        if (known->config->generation == record->generation &&
            g_bytes_equal(known->payload, record->payload))
            return known;
    }
    struct config *config = config_decode(record->payload, array_id, record->generation);
    if (!config)
        return NULL;
    /* A drive that got it later may have its gaps in other places. */
    for (guint i = 0; i < search->candidates->len; i++) {
        struct candidate *known = search->candidates->pdata[i];
        if (are_same(known->config, config)) {
            config_unref(config);
            return known;
        }
    }
    struct candidate *candidate = g_new(struct candidate, 1);
    *candidate = (struct candidate){.payload = g_bytes_ref(record->payload),
                                    .config = config,
                                    .verdict = witness_judge(search->witness, config),
                                    .image = g_strdup(image)};
    g_ptr_array_add(search->candidates, candidate);
    return candidate;
}

static bool is_usable(const struct candidate *candidate)
{
    return candidate && candidate->verdict == CONFIG_USABLE;
}

bool config_search_consider(struct config_search *search, struct drive *drive, const char *image,
                            GError **error)
{
    const uint64_t array_id = drive_label(drive)->array_id;
    const struct record_place place = config_place(array_id);
    g_auto(record_slots) found;
    const int result = record_read_slots(drive, &place, &found);
    if (result < 0)
        return result == -ENODEV || FAIL_HOST(error, result, "cannot read %s", image);
    struct candidate *in_slot[2] = {NULL, NULL};
    for (uint32_t i = 0; i < 2; i++) {
        const struct slot_record *record = &found.slots[i];
        if (record->newer_format)
            return FAIL(error, EPROTONOSUPPORT,
                        "%s has a newer format than this lunbox knows; upgrade lunbox", image);
        if (record->payload && !(in_slot[i] = candidate_of(search, record, array_id, image)))
            return FAIL(error, EUCLEAN,
                        "the configuration in %s makes no sense; move that image away", image);
    }
    const bool second_is_better =
        !is_usable(in_slot[0]) ||
        (is_usable(in_slot[1]) && found.slots[1].generation > found.slots[0].generation);
    struct candidate *offered = in_slot[second_is_better];
    if (is_usable(offered)) {
        offered->drives++;
        offered->in_both_slots |= in_slot[0] == in_slot[1];
    }
    return true;
}

static const struct candidate *first_with(const struct config_search *search,
                                          enum config_verdict verdict)
{
    for (guint i = 0; i < search->candidates->len; i++) {
        const struct candidate *candidate = search->candidates->pdata[i];
        if (candidate->verdict == verdict)
            return candidate;
    }
    return NULL;
}

static void explain_lack(const struct config_search *search, GError **error)
{
    const char *directory = search->host->directory;
    const struct candidate *forked = first_with(search, CONFIG_FORKED);
    if (forked)
        error_set(error, ESTALE,
                  "%s has the configuration of another copy of this array, and no system drive has "
                  "this one's; put back the image of one that does, or if all the drives are from "
                  "that copy, delete %s/" WITNESS_FILE,
                  forked->image, directory);
    else if (search->candidates->len > 0)
        error_set(error, ESTALE,
                  "the system drives in %s have a stale configuration: it was changed while they "
                  "were away, or they are older copies; put back the image of one that has it, "
                  "or if all the drives are from one backup, delete %s/" WITNESS_FILE,
                  directory, directory);
    else
        error_set(error, ENOENT,
                  "no system drive in %s/drives has a configuration that can be read; "
                  "put the image of one back",
                  directory);
}

static bool descends_from(const struct candidate *heir, const struct candidate *other)
{
    return other->config->generation <= heir->config->generation &&
           starts_know(heir->config->starts, config_author(other->config));
}

/* The drives whose configurations are part of its history. */
static uint32_t support_for(const struct config_search *search, const struct candidate *candidate)
{
    uint32_t drives = 0;
    for (guint i = 0; i < search->candidates->len && candidate->drives > 0; i++) {
        const struct candidate *other = search->candidates->pdata[i];
        drives += descends_from(candidate, other) ? other->drives : 0;
    }
    return drives;
}

/* The newest of one history. Where the witness has left several, that which most drives share. */
struct config *config_search_choose(const struct config_search *search, bool *in_doubt,
                                    GError **error)
{
    const struct candidate *best = NULL;
    const struct candidate *rival = NULL;
    uint32_t most = 0;
    for (guint i = 0; i < search->candidates->len; i++) {
        const struct candidate *candidate = search->candidates->pdata[i];
        const uint32_t support = support_for(search, candidate);
        if (support == 0)
            continue;
        if (support > most) {
            best = candidate;
            rival = NULL;
            most = support;
        } else if (support == most) {
            rival = candidate;
        }
    }
    if (most == 0) {
        explain_lack(search, error);
        return NULL;
    }
    if (rival) {
        error_set(error, ESTALE,
                  "%s and %s come from different copies of this array; move away the system "
                  "drives that do not belong here",
                  best->image, rival->image);
        return NULL;
    }
    /* The second slot and the witness are written only once the first slot is durable. */
    const bool proven = best->in_both_slots || best->config->revision == search->witness->floor;
    const struct candidate *refused = first_with(search, CONFIG_REFUSED);
    *in_doubt = !proven || (refused && refused->config->generation > best->config->generation);
    return config_ref(best->config);
}
