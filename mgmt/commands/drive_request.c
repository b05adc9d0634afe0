#include "mgmt/commands/drive_request.h"

bool drive_request_of(const struct call *call, struct drive_request *request, GError **error)
{
    const struct value *count = argument(call, "count");
    const struct value *type = argument(call, "type");
    const struct value *size = argument(call, "size");
    if (!count->given && (type->given || size->given))
        return FAIL(
            error, EINVAL,
            "type= and size= say which drives count= chooses, so they do not go with drives=");
    if (count->given && (count->number == 0 || count->number > (uint64_t)SLOT_COUNT))
        return FAIL(error, ERANGE, "count= is from 1 to %u", SLOT_COUNT);
    if (size->given && (size->number < DRIVE_MIN_BYTES || size->number > DRIVE_MAX_BYTES))
        return FAIL(error, ERANGE, "size= is that of one drive, from %s to %s",
                    size_text(DRIVE_MIN_BYTES).text, size_text(DRIVE_MAX_BYTES).text);
    *request = (struct drive_request){
        (uint32_t)count->number,
        {type->given ? (enum drive_type)type->number : DRIVE_SAS, size->number}};
    return true;
}
