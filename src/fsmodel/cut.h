/* A power cut at one moment of a timeline, and the fate of each step in it. All of it is pure. */
#pragma once

#include "base/faults.h"
#include "crashsim/point.h"
#include "fsmodel/timeline.h"

/* Bits. A step that has none is lost. */
enum fate {
    FATE_KEPT = 1 << 0,
    FATE_TORN = 1 << 1,  /* with FATE_KEPT: only the pieces that fs_cut_keeps_piece() says */
    FATE_SIZE = 1 << 2,  /* the growth of the file, which for a write is a matter of its own */
    FATE_SHORT = 1 << 3, /* with FATE_WHOLE: only as far as fs_cut_write_end() says */
    FATE_WHOLE = FATE_KEPT | FATE_SIZE,
};

struct fs_cut {
    struct fs_timeline *timeline;
    struct point point;
    uint32_t issued;
    uint32_t completed; /* a sync that has been issued may not have returned */
    GArray *in_flight;  /* the numbers of the steps that the model leaves in doubt */
    uint8_t *fates;     /* of those */
    uint64_t key;
};

/* After every step has returned. */
void fs_cut_at_end(struct fs_cut *cut, struct fs_timeline *timeline, struct power_cut how);

/*
 * At a point of a record. The first draws are those that break programs most often; after them,
 * losses of a single step take turns with draws at random.
 */
void fs_cut_at(struct fs_cut *cut, struct fs_timeline *timeline, struct point point, uint64_t seed);

/* Makes another draw at the same step. Neither subset is WHOLE. */
void fs_cut_redraw(struct fs_cut *cut, uint32_t subset, uint64_t seed);
void fs_cut_clear(struct fs_cut *cut);

typedef struct fs_cut fs_cut;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(fs_cut, fs_cut_clear)

/* Of any number; what comes after the cut is lost. */
uint8_t fs_cut_fate(const struct fs_cut *cut, uint32_t number);

/* No draw could have lost it. */
bool fs_cut_is_safe(const struct fs_cut *cut, uint32_t number);

/* Of a torn write that has `count` pieces, some and never all. */
bool fs_cut_keeps_piece(const struct fs_cut *cut, uint32_t number, uint64_t piece, uint64_t count);

/* Where the data and the growth of a write of those bytes end. */
uint64_t fs_cut_write_end(const struct fs_cut *cut, uint32_t number, struct range bytes);

/* Of a truncation that is lost: the zeros that it put in its last page have arrived without it. */
bool fs_cut_zeroes_tail(const struct fs_cut *cut, uint32_t number);

/* Its fate as a loss that a point could list. */
enum loss_kind fs_cut_loss(const struct fs_cut *cut, uint32_t number);

/* Whether a step of that fate has arrived in all respects. */
bool fs_fate_is_whole(const struct fs_cut *cut, uint32_t number, uint8_t fate);
struct cut_result fs_cut_result(const struct fs_cut *cut);
