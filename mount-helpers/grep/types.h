/* The types of file that -t and -T know, by the names that ripgrep has for them. */
#pragma once

/* A glob for the names of the type's files, to be freed; or NULL if there is no such type. "all"
 * stands for every type. */
char *grep_type_glob(const char *type);

void grep_print_types(void);
