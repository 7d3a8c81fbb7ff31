/* Sets: dicts whose values are all None. */
#include "runtime.h"

NATIVE Value set_from(Value iterable) {
    if (has_kind(iterable, KIND_SET))
        return dict_copy(iterable);
    TRY(iterable = list_of_items(iterable));
    List *members = as_list(iterable);
    Value set = new_dict(KIND_SET, 0);
    for (uint32_t i = 0; i < members->length; i++)
        TRY(dict_set(set, members->items[i], NONE));
    return set;
}

/* Adds to `result` the members of `source` for which being in `other` equals `wanted`. */
static bool add_where(Value result, Value source, Value other, Value wanted) {
    Dict *members = as_dict(source);
    for (uint32_t i = 0; i < members->used; i++) {
        Value member = members->entries[i].key;
        if (member == UNBOUND)
            continue;
        Value found = op_in(member, other);
        TRY(found);
        if (found == wanted)
            TRY(dict_set(result, member, NONE));
    }
    return true;
}

Value set_operation(Operator operation, Value left, Value right) {
    if (!has_kind(left, KIND_SET))
        TRY(left = set_from(left));
    if (!has_kind(right, KIND_SET))
        TRY(right = set_from(right));
    if (operation == BIT_AND && as_dict(right)->length <= as_dict(left)->length) {
        Value larger = left; /* the smaller is walked, as in CPython */
        left = right;
        right = larger;
    }
    Value result = operation == BIT_OR ? dict_copy(left) : new_dict(KIND_SET, 0);
    if (operation != BIT_OR)
        TRY(add_where(result, left, right, make_bool(operation == BIT_AND)));
    if (operation == BIT_OR || operation == BIT_XOR)
        TRY(add_where(result, right, left, FALSE));
    return result;
}

/* Either may be a view of a dict. */
Value set_is_subset(Value left, Value right) {
    Value iterator = iterate(left), member, verdict = TRUE;
    while (verdict == TRUE && (member = iterator_next(iterator)) != STOP)
        verdict = op_in(member, right);
    return verdict;
}

/* CPython walks a set in the order of its hash table. That is random for strings but fixed for
 * integers, and programs come to rely on it (`list({3, 1, 2})` is `[1, 2, 3]`), so a set of
 * integers is laid out here as CPython would have after adding its members one by one. */

#define RUN_OF_PROBES 9

static uint64_t cpython_hash(int64_t number) {
    int64_t reduced = number % (((int64_t)1 << 61) - 1);
    return reduced == -1 ? -2 : reduced;
}

static void place(List *table, Value member) {
    uint64_t perturbation = cpython_hash(int_of(member)), mask = table->length - 1;
    for (uint64_t slot = perturbation & mask;;) {
        uint64_t last = slot + RUN_OF_PROBES <= mask ? slot + RUN_OF_PROBES : slot;
        for (uint64_t i = slot; i <= last; i++) {
            if (table->items[i] == UNBOUND) {
                table->items[i] = member;
                return;
            }
        }
        perturbation >>= 5;
        slot = (slot * 5 + 1 + perturbation) & mask;
    }
}

static List *larger_table(const List *old, uint32_t more_than) {
    uint32_t size = 8;
    while (size <= more_than)
        size *= 2;
    List *table = as_list(new_list(KIND_LIST, size));
    while (table->length < size)
        append(table, UNBOUND);
    for (uint32_t i = 0; old && i < old->length; i++) {
        if (old->items[i] != UNBOUND)
            place(table, old->items[i]);
    }
    return table;
}

static List *table_of(const List *integers) {
    List *table = larger_table(NULL, 0);
    for (uint32_t count = 1; count <= integers->length; count++) {
        place(table, integers->items[count - 1]);
        if (count * 5 >= (table->length - 1) * 3)
            table = larger_table(table, count * (count > 50000 ? 2 : 4));
    }
    return table;
}

Value set_in_order(Value self) {
    Dict *set = as_dict(self);
    List *members = as_list(new_list(KIND_LIST, set->length));
    bool all_integers = true;
    for (uint32_t i = 0; i < set->used; i++) {
        if (set->entries[i].key != UNBOUND) {
            append(members, set->entries[i].key);
            all_integers &= is_integer(set->entries[i].key);
        }
    }
    if (all_integers) {
        List *table = table_of(members);
        members->length = 0;
        for (uint32_t i = 0; i < table->length; i++) {
            if (table->items[i] != UNBOUND)
                append(members, table->items[i]);
        }
    }
    return value_of(members);
}
