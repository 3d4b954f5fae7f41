# Lists the public paths of a crate, from rustdoc's JSON. A re-export counts as the name that it gives.
.index as $items
| def names($path):
    .inner.module.items[]
    | $items[tostring]
    | select(.visibility == "public" and (.attrs | tostring | contains("doc(hidden)") | not))
    | if .inner.use then
        .inner.use | "\($path)::\(if .is_glob then "* from \(.source)" else .name end)"
      else
        "\($path)::\(.name)" as $own | $own, (select(.inner.module) | names($own))
      end;
  $items[.root | tostring] | names(.name)
