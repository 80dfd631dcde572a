# UNTESTED: written from the documentation of Traefik 3, and never run.
# traefik --entrypoints.web.address=127.0.0.1:8000 --providers.file.filename=traefik.yaml
http:
  routers:
    public:
      rule: PathPrefix(`/public/`) && !PathRegexp(`(?i)\.php/|/index\.php.`)
      middlewares: [keyward-guests]
      service: app
    admin:
      rule: PathRegexp(`(?i)^/admin`)
      middlewares: [keyward-admins]
      service: app
    orders:
      rule: PathRegexp(`(?i)^/orders`)
      middlewares: [keyward-orders]
      service: app
    rest:
      # PHP frameworks route /index.php/admin as /admin.
      rule: PathPrefix(`/`) && !PathRegexp(`(?i)\.php/|/index\.php.`)
      priority: 1
      middlewares: [keyward]
      service: app

  middlewares:
    keyward:
      forwardAuth:
        address: http://127.0.0.1:8080/auth
        # So that Traefik overwrites X-Forwarded-Method, -Uri and -Host.
        trustForwardHeader: false
        authResponseHeaders: &identity
          - X-Auth-Subject
          - X-Auth-Issuer
          - X-Auth-Tenant
          - X-Auth-Scopes
          - X-Auth-Roles
          - X-Auth-Verified
          - X-Auth-Email
          - X-Auth-Groups
    keyward-guests:
      forwardAuth:
        address: http://127.0.0.1:8080/auth/guests
        trustForwardHeader: false
        authResponseHeaders: *identity
    keyward-admins:
      forwardAuth:
        address: http://127.0.0.1:8080/auth/admins
        trustForwardHeader: false
        authResponseHeaders: *identity
    keyward-orders:
      forwardAuth:
        address: http://127.0.0.1:8080/auth/orders
        trustForwardHeader: false
        authResponseHeaders: *identity

  services:
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
