#include "base/faults.h"

#include "base/bits.h"
#include "base/checksum.h"
#include "base/clock.h"
#include "base/lock.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Writes cut a media fault into pieces. Beyond this many, the smallest is healed too. */
#define MOST_PIECES 1024U

/* The fields of a spec, requests seen, hits, and the pieces of a media fault. */
#define SAVED_FAULT "(yttyttdttitta(tt))"

/* That, its path, and what a crash keeps and whether it tears. */
#define SAVED_FILE_FAULT "(" SAVED_FAULT "ayyb)"

struct fault {
    struct fault_spec spec;
    GArray *bytes; /* whole sectors */
    uint64_t id;
    uint64_t seen;
    uint64_t hits;
    uint32_t holding; /* requests, if it is a stall */
    uint64_t since_ms;
    char *saved; /* its text, or NULL if it has changed since that was made */
};

struct faults {
    atomic_bool can_hit;
    atomic_bool can_hit_reads;
    atomic_bool can_hit_paths;
    atomic_bool can_stall;

    /* Guards the faults, and the waiting for them. */
    struct mutex mutex;
    pthread_cond_t changed;
    GArray *all;
    uint64_t last_id;
    uint64_t clearings;
    bool hurried;
    bool saved_with_paths;
};

static struct fault *fault_at(const struct faults *faults, guint index)
{
    return &g_array_index(faults->all, struct fault, index);
}

static void fault_clear(gpointer fault)
{
    g_array_unref(((struct fault *)fault)->bytes);
    g_free(((struct fault *)fault)->saved);
}

static bool is_spent(const struct fault *fault)
{
    return fault->hits >= fault->spec.count && fault->holding == 0;
}

static void note_change(struct faults *faults)
{
    uint32_t kinds = 0;
    bool hits_reads = false;
    bool hits_paths = false;
    for (guint i = 0; i < faults->all->len; i++) {
        const struct fault *fault = fault_at(faults, i);
        kinds |= is_spent(fault) ? 0 : bit(fault->spec.kind);
        hits_reads = hits_reads || (!is_spent(fault) && fault_can_hit_reads(&fault->spec));
        hits_paths = hits_paths || (!is_spent(fault) && fault->spec.path);
    }
    faults->can_hit_paths = hits_paths;
    faults->can_hit_reads = hits_reads;
    faults->can_hit = kinds != 0;
    faults->can_stall = has_bit(kinds, FAULT_STALL);
    pthread_cond_broadcast(&faults->changed);
}

struct faults *faults_new(void)
{
    struct faults *faults = g_new0(struct faults, 1);
    mutex_init(&faults->mutex, RANK_FAULTS);
    pthread_cond_init(&faults->changed, NULL);
    faults->all = g_array_new(FALSE, FALSE, sizeof(struct fault));
    g_array_set_clear_func(faults->all, fault_clear);
    return faults;
}

void faults_free(struct faults *faults)
{
    g_array_unref(faults->all);
    g_free(faults);
}

static struct fault *append(struct faults *faults, const struct fault_spec *spec)
{
    const struct fault fault = {
        .spec = *spec, .bytes = range_set_new(), .id = ++faults->last_id, .since_ms = CLOCK_NEVER};
    g_array_append_val(faults->all, fault);
    return fault_at(faults, faults->all->len - 1);
}

bool faults_add(struct faults *faults, const struct fault_spec *spec)
{
    g_assert(!fault_happens_at_once(spec));
    LOCK_SCOPE(&faults->mutex);
    for (guint i = 0; faults->all->len == MAX_FAULTS && i < MAX_FAULTS; i++) {
        if (is_spent(fault_at(faults, i)))
            g_array_remove_index(faults->all, i);
    }
    if (faults->all->len == MAX_FAULTS)
        return false;
    const struct range sectors = {spec->bytes.start - spec->bytes.start % SECTOR_BYTES,
                                  round_up(MIN(spec->bytes.end, INT64_MAX), SECTOR_BYTES)};
    range_set_add(append(faults, spec)->bytes, sectors);
    note_change(faults);
    return true;
}

static bool find(const struct faults *faults, uint64_t id, guint *index)
{
    for (*index = 0; *index < faults->all->len; ++*index) {
        if (fault_at(faults, *index)->id == id)
            return true;
    }
    return false;
}

void faults_remove_newest(struct faults *faults)
{
    LOCK_SCOPE(&faults->mutex);
    guint index;
    if (find(faults, faults->last_id, &index))
        g_array_remove_index(faults->all, index);
    note_change(faults);
}

bool faults_clear(struct faults *faults)
{
    LOCK_SCOPE(&faults->mutex);
    const bool any = faults->all->len > 0;
    g_array_set_size(faults->all, 0);
    faults->clearings++;
    note_change(faults);
    return any;
}

bool faults_clear_path(struct faults *faults, const char *path)
{
    LOCK_SCOPE(&faults->mutex);
    const guint before = faults->all->len;
    for (guint i = before; i-- > 0;) {
        if (g_strcmp0(fault_at(faults, i)->spec.path, path) == 0)
            g_array_remove_index(faults->all, i);
    }
    note_change(faults);
    return faults->all->len < before;
}

bool faults_can_hit_paths(const struct faults *faults)
{
    return faults->can_hit_paths;
}

bool faults_can_hit(const struct faults *faults)
{
    return faults->can_hit;
}

bool faults_can_hit_reads(const struct faults *faults)
{
    return faults->can_hit_reads;
}

bool faults_can_stall(const struct faults *faults)
{
    return faults->can_stall;
}

void faults_list(struct faults *faults, GString *out)
{
    LOCK_SCOPE(&faults->mutex);
    for (guint i = 0; i < faults->all->len; i++) {
        fault_describe(&fault_at(faults, i)->spec, out);
        g_string_append_printf(out, " hits=%" PRIu64 "\n", fault_at(faults, i)->hits);
    }
}

static GVariant *encode(const struct fault *fault, bool with_path)
{
    const struct fault_spec *spec = &fault->spec;
    GVariantBuilder pieces = G_VARIANT_BUILDER_INIT(G_VARIANT_TYPE("a(tt)"));
    for (guint i = 0; i < fault->bytes->len; i++)
        g_variant_builder_add(&pieces, "(tt)", range_at(fault->bytes, i).start,
                              range_at(fault->bytes, i).end);
    GVariant *saved = g_variant_new(SAVED_FAULT, spec->kind, spec->bytes.start, spec->bytes.end,
                                    spec->op, spec->after, spec->count, spec->rate, spec->seed,
                                    spec->delay_ms, spec->error, fault->seen, fault->hits, &pieces);
    return with_path ? g_variant_new("(*^ayyb)", saved, spec->path ? spec->path : "", spec->keeping,
                                     spec->tears)
                     : saved;
}

char *faults_save(struct faults *faults)
{
    LOCK_SCOPE(&faults->mutex);
    bool with_paths = false;
    for (guint i = 0; i < faults->all->len; i++)
        with_paths =
            with_paths || fault_at(faults, i)->spec.of_files || fault_at(faults, i)->spec.path;
    g_autoptr(GString) text = g_string_new(NULL);
    for (guint i = 0; i < faults->all->len; i++) {
        struct fault *fault = fault_at(faults, i);
        if (fault->spec.kind == FAULT_STALL)
            continue;
        if (!fault->saved || with_paths != faults->saved_with_paths) {
            g_autoptr(GVariant) saved = encode(fault, with_paths);
            g_free(fault->saved);
            fault->saved = g_variant_print(saved, FALSE);
        }
        g_string_append(g_string_append(text, text->len == 0 ? "[" : ", "), fault->saved);
    }
    faults->saved_with_paths = with_paths;
    return text->len == 0 ? NULL
                          : g_string_free(g_string_append(g_steal_pointer(&text), "]"), FALSE);
}

static bool decode(struct faults *faults, GVariant *saved, struct fault_spec spec)
{
    uint8_t kind;
    uint8_t op;
    uint64_t seen;
    uint64_t hits;
    g_autoptr(GVariantIter) pieces = NULL;
    g_variant_get(saved, SAVED_FAULT, &kind, &spec.bytes.start, &spec.bytes.end, &op, &spec.after,
                  &spec.count, &spec.rate, &spec.seed, &spec.delay_ms, &spec.error, &seen, &hits,
                  &pieces);
    spec.kind = kind;
    spec.op = op;
    if (kind > (spec.of_files ? FAULT_CRASH : FAULT_STALL) || kind == FAULT_STALL ||
        op >= (spec.of_files ? OP_COUNT : OP_FSYNC) || fault_happens_at_once(&spec) ||
        spec.delay_ms > CLOCK_MAX_MS || (spec.error != 0 && !strerrorname_np(spec.error)) ||
        !fault_check(&spec, INT64_MAX, NULL) || faults->all->len == MAX_FAULTS)
        return false;
    struct fault *fault = append(faults, &spec);
    fault->seen = seen;
    fault->hits = hits;
    for (struct range piece; g_variant_iter_next(pieces, "(tt)", &piece.start, &piece.end);)
        range_set_add(fault->bytes, piece);
    return true;
}

static bool decode_of_device(struct faults *faults, GVariant *saved)
{
    return decode(faults, saved, (struct fault_spec){0});
}

static bool decode_with_path(struct faults *faults, GVariant *saved, bool of_files)
{
    g_autoptr(GVariant) common = NULL;
    const char *path;
    uint8_t keeping;
    gboolean tears;
    g_variant_get(saved, "(*^&ayyb)", &common, &path, &keeping, &tears);
    const struct fault_spec spec = {.of_files = of_files,
                                    .path = *path ? g_intern_string(path) : NULL,
                                    .keeping = keeping,
                                    .tears = tears};
    return keeping <= KEEPS_RANDOM && decode(faults, common, spec);
}

static bool decode_of_files(struct faults *faults, GVariant *saved)
{
    return decode_with_path(faults, saved, true);
}

static bool decode_of_paths(struct faults *faults, GVariant *saved)
{
    return decode_with_path(faults, saved, false);
}

static bool load(struct faults *faults, const char *text, const char *type,
                 bool (*decode_one)(struct faults *, GVariant *))
{
    g_autoptr(GVariant) all = g_variant_parse(G_VARIANT_TYPE(type), text, NULL, NULL, NULL);
    LOCK_SCOPE(&faults->mutex);
    bool valid = all != NULL;
    for (gsize i = 0; valid && i < g_variant_n_children(all); i++) {
        g_autoptr(GVariant) saved = g_variant_get_child_value(all, i);
        valid = decode_one(faults, saved);
    }
    note_change(faults);
    return valid;
}

bool faults_load(struct faults *faults, const char *text)
{
    return load(faults, text, "a" SAVED_FAULT, decode_of_device) ||
           load(faults, text, "a" SAVED_FILE_FAULT, decode_of_paths);
}

bool faults_load_of_files(struct faults *faults, const char *text)
{
    return load(faults, text, "a" SAVED_FILE_FAULT, decode_of_files);
}

/* With no place given, the faults of a write cache spare the writes that go past it. */
static bool concerns(const struct fault *fault, struct fault_request request)
{
    const struct fault_spec *spec = &fault->spec;
    const bool everywhere = spec->bytes.end == UINT64_MAX;
    enum fault_op op = spec->kind == FAULT_MEDIA ? OP_READ : spec->op;
    if (spec->kind == FAULT_MEDIA && everywhere && request.only_aimed_media)
        return false;
    if (spec->kind == FAULT_LOST_WRITE || spec->kind == FAULT_MISDIRECT) {
        if (everywhere && has_bit(request.ops, OP_FLUSH))
            return false;
        op = OP_WRITE;
    }
    if ((op != OP_ANY && !has_bit(request.ops, op)) || (request.only_of_path && !spec->path))
        return false;
    if (!fault_matches_path(spec, request.paths[0]) && !fault_matches_path(spec, request.paths[1]))
        return false;
    return range_length(request.bytes) == 0 ? everywhere
                                            : range_set_overlaps(fault->bytes, request.bytes);
}

static void hit(struct fault *fault, struct range bytes, struct fault_effect *effect)
{
    fault->hits++;
    effect->kinds |= bit(fault->spec.kind);
    effect->error = fault->spec.error != 0 ? fault->spec.error : EIO;
    if (fault->spec.kind == FAULT_CRASH)
        effect->cut = (struct power_cut){fault->spec.keeping, fault->spec.seed, fault->spec.tears};
    if (fault->spec.kind == FAULT_CORRUPT)
        effect->flipped_bit = mix64(mix64(fault->spec.seed) + fault->seen);
    if (fault->spec.kind == FAULT_STALL) {
        fault->holding++;
        effect->stall = fault->id;
        return;
    }
    effect->delay_ms = MAX(effect->delay_ms, fault->spec.delay_ms);
    if (!effect->bytes)
        effect->bytes = range_set_new();
    for (guint i = 0; i < fault->bytes->len; i++) {
        const struct range piece = range_at(fault->bytes, i);
        range_set_add(effect->bytes,
                      (struct range){MAX(piece.start, bytes.start), MIN(piece.end, bytes.end)});
    }
}

void faults_meet(struct faults *faults, uint32_t kinds, struct fault_request request,
                 struct fault_effect *effect)
{
    LOCK_SCOPE(&faults->mutex);
    if (faults->hurried)
        kinds &= ~(bit(FAULT_STALL) | bit(FAULT_SLOW));
    for (guint i = 0; i < faults->all->len && effect->stall == 0; i++) {
        struct fault *fault = fault_at(faults, i);
        if (!has_bit(kinds, fault->spec.kind) || fault->hits >= fault->spec.count ||
            !concerns(fault, request))
            continue;
        const uint64_t number = fault->seen++;
        g_clear_pointer(&fault->saved, g_free);
        if (number < fault->spec.after || !fault_draws(&fault->spec, number))
            continue;
        hit(fault, request.bytes, effect);
        if (is_spent(fault))
            note_change(faults);
    }
}

void fault_effect_clear(struct fault_effect *effect)
{
    g_clear_pointer(&effect->bytes, g_array_unref);
    *effect = (struct fault_effect){0};
}

static void drop_smallest(GArray *pieces)
{
    guint smallest = 0;
    for (guint i = 1; i < pieces->len; i++) {
        if (range_length(range_at(pieces, i)) < range_length(range_at(pieces, smallest)))
            smallest = i;
    }
    g_array_remove_index(pieces, smallest);
}

bool faults_rewritten(struct faults *faults, struct range bytes)
{
    bool any = false;
    LOCK_SCOPE(&faults->mutex);
    for (guint i = faults->all->len; i-- > 0;) {
        struct fault *fault = fault_at(faults, i);
        if (fault->spec.kind != FAULT_MEDIA || !range_set_overlaps(fault->bytes, bytes))
            continue;
        any = true;
        g_clear_pointer(&fault->saved, g_free);
        range_set_remove(fault->bytes, bytes);
        if (fault->bytes->len > MOST_PIECES)
            drop_smallest(fault->bytes);
        if (fault->bytes->len == 0)
            g_array_remove_index(faults->all, i);
    }
    if (any)
        note_change(faults);
    return any;
}

void faults_await_stall(struct faults *faults, uint64_t stall, const atomic_bool *wanted)
{
    LOCK_SCOPE(&faults->mutex);
    guint index;
    while (find(faults, stall, &index)) {
        if (!*wanted || faults->hurried) {
            fault_at(faults, index)->holding--;
            note_change(faults);
            return;
        }
        condition_wait(&faults->changed, &faults->mutex);
    }
}

bool faults_hold(struct faults *faults, uint64_t stall)
{
    LOCK_SCOPE(&faults->mutex);
    guint index;
    return find(faults, stall, &index);
}

void faults_let_go(struct faults *faults, uint64_t stall)
{
    const atomic_bool wanted = false;
    faults_await_stall(faults, stall, &wanted);
}

bool faults_await_delay(struct faults *faults, uint64_t delay_ms, const atomic_bool *wanted)
{
    const int64_t until_us = g_get_monotonic_time() + (int64_t)delay_ms * 1000;
    LOCK_SCOPE(&faults->mutex);
    const uint64_t clearings = faults->clearings;
    while (*wanted && !faults->hurried && faults->clearings == clearings && faults->all->len > 0) {
        if (!condition_wait_until(&faults->changed, &faults->mutex, until_us))
            return true;
    }
    return false;
}

void faults_wake(struct faults *faults)
{
    LOCK_SCOPE(&faults->mutex);
    pthread_cond_broadcast(&faults->changed);
}

void faults_hurry(struct faults *faults, bool hurried)
{
    LOCK_SCOPE(&faults->mutex);
    faults->hurried = hurried;
    pthread_cond_broadcast(&faults->changed);
}

static bool has_conditions(const struct fault_spec *spec)
{
    return spec->bytes.end != UINT64_MAX || spec->op != OP_ANY || (spec->path && spec->of_files) ||
           spec->after != 0 || spec->count != EVERY_TIME || spec->rate < 1;
}

struct stall_times faults_review_stalls(struct faults *faults, bool running, uint64_t now_ms,
                                        uint64_t limit_ms)
{
    struct stall_times times = {CLOCK_NEVER, CLOCK_NEVER};
    LOCK_SCOPE(&faults->mutex);
    for (guint i = faults->all->len; i-- > 0;) {
        struct fault *fault = fault_at(faults, i);
        const struct fault_spec *spec = &fault->spec;
        if (spec->kind != FAULT_STALL || !running || faults->hurried ||
            (has_conditions(spec) && fault->holding == 0)) {
            fault->since_ms = CLOCK_NEVER;
            continue;
        }
        fault->since_ms = MIN(fault->since_ms, now_ms);
        const bool ends = spec->delay_ms != 0 && spec->delay_ms <= limit_ms;
        const uint64_t end_ms = ends ? fault->since_ms + spec->delay_ms : CLOCK_NEVER;
        if (end_ms <= now_ms) {
            g_array_remove_index(faults->all, i);
            note_change(faults);
            continue;
        }
        times.since_ms = MIN(times.since_ms, fault->since_ms);
        times.next_end_ms = MIN(times.next_end_ms, end_ms);
    }
    return times;
}
