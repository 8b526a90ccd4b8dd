-- Pieces of HTML. Whatever a user wrote goes through cc.html_text, and never into an attribute.

-- Controls, and the characters that reorder text or have no shape, by which two ids could look alike.
CREATE FUNCTION cc.is_invisible(code_point integer) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN code_point <@ '{[0, 31], [127, 160], [173, 173], [847, 847], [1564, 1564], [4447, 4448], [6158, 6158],
                       [8192, 8207], [8232, 8239], [8287, 8303], [12644, 12644], [65279, 65279], [65440, 65440],
                       [65529, 65535], [917504, 917631]}'::int4multirange;

-- The result is ASCII, so no client's encoding can damage it. An invisible character shows as its code point.
CREATE FUNCTION cc.html_text(value text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    markup text COLLATE "C" := replace(replace(replace(value, '&', '&amp;'), '<', '&lt;'), '>', '&gt;');
BEGIN
    IF markup ~ '[^ -~]' THEN
        SELECT string_agg(CASE WHEN cc.is_invisible(code)
                               THEN format('<kbd>U+%s</kbd>',
                                           translate(format('%4s', to_hex(code)), ' abcdef', '0ABCDEF'))
                               WHEN code > 127 THEN '&#' || code || ';' ELSE c.letter END, '' ORDER BY c.number)
        INTO markup FROM string_to_table(markup, NULL) WITH ORDINALITY c(letter, number), ascii(c.letter) code;
    END IF;
    RETURN '<bdi>' || markup || '</bdi>';
END $$;

CREATE FUNCTION cc.html_number(number bigint) RETURNS text
LANGUAGE sql STABLE
RETURN to_char(number, 'FM999,999,999,990');

CREATE FUNCTION cc.html_count(number bigint, noun text) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_number(number) || ' ' || noun || CASE number WHEN 1 THEN '' ELSE 's' END;

CREATE FUNCTION cc.html_time(moment timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN '<time>' || to_char(moment AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI') || ' UTC</time>';

-- In these, NULL markup gives NULL. A tone is plain, good, warning or error.
CREATE FUNCTION cc.html_badge(tone text, markup text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN ' <span class="badge ' || tone || '">' || markup || '</span> ';

CREATE FUNCTION cc.html_aside(markup text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN ' <small>' || markup || '</small> ';

CREATE FUNCTION cc.html_line(markup text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN '<div>' || markup || '</div> ';

-- An id, with what people call it.
CREATE FUNCTION cc.html_name(id text, display_name text DEFAULT NULL, description text DEFAULT NULL)
RETURNS text LANGUAGE sql STABLE
RETURN concat('<b>', cc.html_text(id), '</b> ', cc.html_text(display_name),
              cc.html_line(cc.html_aside(cc.html_text(description))));

-- The first items, and a sign if there are more. Callers fetch one more than they show.
CREATE FUNCTION cc.html_list(items text[], most integer, separator text DEFAULT ', ') RETURNS text
LANGUAGE sql STABLE
RETURN nullif(array_to_string(items[:most], separator), '')
    || CASE WHEN cardinality(items) > most THEN cc.html_aside('and more') ELSE '' END;

CREATE FUNCTION cc.html_texts(texts text[], most integer) RETURNS text
LANGUAGE sql STABLE
RETURN cc.html_list(ARRAY(SELECT cc.html_text(t) FROM unnest(texts[:most + 1]) t), most);

CREATE FUNCTION cc.html_row(VARIADIC cells text[]) RETURNS text
LANGUAGE sql STABLE
RETURN '<tr class="item"><td>' || array_to_string(cells, ' </td><td>', '') || E' </td></tr>\n';

-- A table, or cards if there are no headings. `rest` says where to find the items beyond `most`.
CREATE FUNCTION cc.html_section(title text, about text, headings text[], items text[], most integer, rest text)
RETURNS text LANGUAGE sql STABLE
RETURN format(E'<section><h3>%s</h3><p class="about">%s</p>\n%s%s</section>\n', title, about,
    CASE WHEN cardinality(items) = 0 THEN '<p class="none">None.</p>'
         WHEN headings IS NULL THEN format('<div class="cards">%s</div>', array_to_string(items[:most], ''))
         ELSE format('<table><thead><tr><th>%s</th></tr></thead><tbody>%s</tbody></table>',
                     array_to_string(headings, '</th><th>'), array_to_string(items[:most], '')) END,
    CASE WHEN cardinality(items) > most THEN
        format('<p class="notice">Only the first %s are shown. %s</p>', cc.html_number(most), rest) END);
