<?php
// A front controller that says which handler served a request, and who it thinks is calling. It routes as frameworks
// have: by IIS's headers if they are there, without its own name in front, decoded, and with empty segments dropped.
$target = $_SERVER['HTTP_X_ORIGINAL_URL'] ?? $_SERVER['HTTP_X_REWRITE_URL'] ?? $_SERVER['REQUEST_URI'];
$path = rawurldecode((string) parse_url($target, PHP_URL_PATH));
$segments = array_values(array_filter(explode('/', preg_replace('#^.*?/index\.php#', '', $path)), 'strlen'));
$handler = in_array($segments[0] ?? '', ['admin', 'public'], true) ? $segments[0] : 'member';
$caller = array_map(fn ($name) => $_SERVER["HTTP_X_AUTH_$name"] ?? '', ['SUBJECT', 'ROLES', 'EMAIL']);
echo implode(' ', [$handler, ...$caller]);
