/* What a host's software is tested with: a LUN's faults, its volatile cache and its record. */
#pragma once

#include "array/luns/luns.h"

/* A corrupt fault with no range is given the one that was chosen. */
bool luns_fault(struct lun_table *table, const char *name, struct fault_spec *spec,
                uint64_t *flipped, GError **error);
bool luns_heal(struct lun_table *table, const char *name, GError **error);
bool luns_heal_path(struct lun_table *table, const char *name, const char *path, GError **error);
void luns_list_faults(struct lun_table *table, uint64_t id, GString *out);

bool luns_crash(struct lun_table *table, const char *name, struct power_cut cut,
                struct cut_result *cut_result, GError **error);
bool luns_online(struct lun_table *table, const char *name, GError **error);

bool luns_record(struct lun_table *table, const char *name, enum recording recording,
                 GError **error);

/* These two wait for no other command. */
bool luns_mark(struct lun_table *table, const char *name, const char *label, GError **error);
bool luns_trace(struct lun_table *table, const char *name, record_visitor *visit, void *context,
                GError **error);

/* A state of a LUN's record, named as in crashsim/state.h. While it is open, so is that LUN. */
bool luns_find_state(struct lun_table *table, uint64_t id, const char *name, uint64_t *size_bytes,
                     uint32_t *mode);
int luns_open_state(struct lun_table *table, uint64_t id, const char *name, struct open_lun *lun);
