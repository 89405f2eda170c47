#include "core/base/size.h"

#include <errno.h>
#include <string.h>

bool espfs_parse_size(const char *text, uint64_t *size)
{
    static const char units[] = "KMGT";
    if (!g_ascii_isdigit(*text))
        return false;
    char *rest = NULL;
    errno = 0;
    const uint64_t number = g_ascii_strtoull(text, &rest, 10);
    if (errno != 0)
        return false;

    const char *unit = *rest ? strchr(units, g_ascii_toupper(*rest)) : NULL;
    const unsigned shift = unit ? 10 * (unsigned)(unit - units + 1) : 0;
    if (unit)
        rest += g_ascii_strcasecmp(rest + 1, "iB") == 0 ? 2 : 1;
    if ((*rest && g_ascii_strcasecmp(rest, "B") != 0) || number > UINT64_MAX >> shift)
        return false;
    *size = number << shift;
    return true;
}
